"""Count a testbed's applies and their durations, on disk, for `metrics` to export."""

import fcntl
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from sledge.control.discovery import roster
from sledge.errors import SledgeError
from sledge.hosts.helper import disk
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


class Timings(BaseModel):
    """The count, sum and latest of a series of durations."""

    model_config = ConfigDict(frozen=True)

    count: int = 0
    total: float = 0
    last: float = 0

    def plus(self, seconds: float) -> Self:
        return type(self)(count=self.count + 1, total=self.total + seconds, last=seconds)


class ApplyStats(BaseModel):
    """The counters of one testbed's applies. Stored in the folder `tallies`."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    solves: Timings = Timings()
    applies: Timings = Timings()
    """Including those that failed."""
    failures: int = 0


@dataclass
class Attempt:
    """One apply, while it goes on."""

    began: float = field(default_factory=time.monotonic)
    solve_seconds: float | None = None
    failed: bool = False


def read(state_dir: Path, testbed: Testbed) -> ApplyStats:
    """Counters that cannot be read start again from 0, which Prometheus handles."""
    try:
        return ApplyStats.model_validate_json(stats_file(state_dir, testbed).read_bytes())
    except (OSError, ValidationError):
        return ApplyStats()


def last_failure(state_dir: Path, testbed: Testbed) -> str:
    """The time and error of the last `apply` that failed. Its rollback has deleted the logs."""
    return disk.text(_failure_file(state_dir, testbed)) or ""


@contextmanager
def counted(state_dir: Path, testbed: Testbed) -> Iterator[Attempt]:
    attempt = Attempt()
    try:
        yield attempt
    except SledgeError as error:
        attempt.failed = True
        with suppress(OSError):
            when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
            disk.write(_failure_file(state_dir, testbed), f"{when}\n{error}")
        raise
    finally:
        seconds = time.monotonic() - attempt.began
        add(state_dir, testbed, attempt.solve_seconds, seconds, attempt.failed)


def add(
    state_dir: Path, testbed: Testbed, solve_seconds: float | None, seconds: float, failed: bool
) -> None:
    """Count one apply, or one decision of `serve`."""
    path = stats_file(state_dir, testbed)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # An apply that is refused the hosts' lock is counted too, so that lock is not enough.
        with (path.parent / ".lock").open("a") as guard:
            fcntl.flock(guard, fcntl.LOCK_EX)
            old = read(state_dir, testbed)
            new = ApplyStats(
                solves=old.solves if solve_seconds is None else old.solves.plus(solve_seconds),
                applies=old.applies.plus(seconds),
                failures=old.failures + failed,
            )
            disk.write(path, new.model_dump_json())
    except OSError as error:
        log.warning("%s could not be written: %s", path, error.strerror)


def _failure_file(state_dir: Path, testbed: Testbed) -> Path:
    return state_dir / "failures" / roster.local_file(state_dir, testbed).with_suffix(".txt").name


def stats_file(state_dir: Path, testbed: Testbed) -> Path:
    return state_dir / "tallies" / roster.local_file(state_dir, testbed).name
