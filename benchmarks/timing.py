"""Timing commands in turn, and running the release's command beside this tree's."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from tests.release.releases import release_environment
from tests.rigs.cli import COMMAND, PROJECT

RELEASE = "5b7b7bc"


class Timing(NamedTuple):
    """Seconds by the clock, and CPU seconds of the processes that a job started and waited for."""

    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:5.2f} s, {self.cpu:5.2f} CPU s"


def timed(job: Callable[[], object], pause: float = 0) -> Timing:
    time.sleep(pause)
    started, before = time.perf_counter(), os.times()
    job()
    wall, after = time.perf_counter() - started, os.times()
    user = after.children_user - before.children_user
    return Timing(wall, user + after.children_system - before.children_system)


def medians(
    jobs: Mapping[str, Callable[[], object]], rounds: int, pause: float = 0
) -> dict[str, Timing]:
    """Run the jobs in turn, so that other load slows each alike. A first round warms the caches."""
    _, *results = (
        {name: timed(job, pause) for name, job in jobs.items()} for _ in range(rounds + 1)
    )
    return {
        name: Timing(
            statistics.median(each[name].wall for each in results),
            statistics.median(each[name].cpu for each in results),
        )
        for name in jobs
    }


def environments(folder: Path) -> dict[str, dict[str, str]]:
    """The environments in which COMMAND is the release and this tree. Both cache bytecode."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    return {
        # In a folder of its own, or its testbed.yaml would replace the benchmark's.
        "release": release_environment(RELEASE, folder / "release"),
        "this tree": os.environ | {"PYTHONPATH": str(PROJECT / "controller")},
    }


def run(environment: Mapping[str, str], *arguments: str | Path) -> None:
    subprocess.run([*COMMAND, *arguments], env=environment, capture_output=True, check=True)
