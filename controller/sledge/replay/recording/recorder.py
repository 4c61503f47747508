"""Write a run's folder as the run goes, so that a crash keeps what was recorded until then."""

import csv
import logging
import os
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from urllib.parse import urlencode

from sledge.errors import InputError, SledgeError
from sledge.hosts import Unit
from sledge.replay.recording import run_folder
from sledge.replay.scenario import Scenario
from sledge.services import Sample

_CONTENTS = (
    run_folder.MANIFEST,
    run_folder.TIMELINE,
    run_folder.SAMPLES,
    run_folder.REPORT,
    run_folder.INPUTS,
    run_folder.LOGS,
    run_folder.PLOTS,
)
_END_OF_LIST = "\n]\n"

log = logging.getLogger(__name__)


class Recorder:
    """Writes one run's folder. It creates nothing until `begin` is called."""

    def __init__(self, folder: Path, scenario: Scenario, interval: float, simulated: bool) -> None:
        self._folder = folder
        self._inputs = scenario.inputs
        self._manifest = run_folder.Manifest(
            title=scenario.title,
            testbed=scenario.testbed.name,
            simulated=simulated,
            started="",
            duration=scenario.duration,
            sample_every=interval,
            software=_software(),
        )
        self._entries = 0
        if taken := [name for name in _CONTENTS if os.path.lexists(folder / name)]:
            raise InputError(
                f"{folder} already holds {taken[0]}, and a run is never overwritten. "
                "Give --out a new folder"
            )

    def begin(self) -> None:
        try:
            # Of two runs that were given the same folder, only one can make this.
            (self._folder / run_folder.INPUTS).mkdir(parents=True)
        except OSError as error:
            raise InputError(f"{self._folder}: cannot hold the run: {error.strerror}") from None
        for name, text in self._inputs.files().items():
            self._write(Path(run_folder.INPUTS, name), text)
        self._write(run_folder.TIMELINE, f"[{_END_OF_LIST}")
        self._write(run_folder.SAMPLES, ",".join(run_folder.COLUMNS) + "\n")
        self._update(started=datetime.now(UTC).isoformat(timespec="seconds"))

    def end(self, errors: Sequence[BaseException]) -> None:
        outcome: run_folder.Outcome = "completed"
        if errors:
            outcome = "interrupted" if isinstance(errors[0], KeyboardInterrupt) else "failed"
        messages = tuple(self._inputs.scrub(describe_error(each)) for each in errors)
        self._update(outcome=outcome, errors=messages)

    def add_entry(self, entry: run_folder.TimelineEntry) -> None:
        """Append to the timeline in place, leaving valid JSON after each entry."""
        text = self._inputs.scrub(entry.model_dump_json())
        with _writing(self._folder / run_folder.TIMELINE) as path, path.open("r+b") as file:
            file.seek(-len(_END_OF_LIST), os.SEEK_END)
            file.write(f"{',' if self._entries else ''}\n{text}{_END_OF_LIST}".encode())
        self._entries += 1

    def add_samples(self, at: float, samples: Iterable[Sample]) -> None:
        simulated = int(self._manifest.simulated)
        with (
            _writing(self._folder / run_folder.SAMPLES) as path,
            path.open("a", newline="") as file,
        ):
            rows = ((f"{round(at, 3):.12g}", *_cells(each), simulated) for each in samples)
            csv.writer(file, lineterminator="\n").writerows(rows)

    def add_log(self, unit: Unit, text: str) -> None:
        """Never fails, since the unit must be stopped all the same."""
        simulated = " (simulated)" if self._manifest.simulated else ""
        heading = f"==> {unit.node} {unit.name}{simulated} <=="
        name = re.sub(r"[^\w.-]", "_", f"{unit.node}.{unit.name}.log")
        try:
            self._write(
                Path(run_folder.LOGS, name), f"{heading}\n{self._inputs.scrub(text)}\n\n", "a"
            )
        except SledgeError as error:
            log.warning("%s", error)

    def _update(self, **fields: object) -> None:
        self._manifest = self._manifest.model_copy(update=fields)
        draft = self._folder / f".{run_folder.MANIFEST}.new"
        with _writing(self._folder / run_folder.MANIFEST) as path:
            draft.write_text(self._manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")
            draft.replace(path)

    def _write(self, name: str | Path, text: str, mode: str = "w") -> None:
        with _writing(self._folder / name) as path, path.open(mode, encoding="utf-8") as file:
            file.write(text)


def describe_error(error: BaseException) -> str:
    said = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
    return "\n".join([said, *getattr(error, "__notes__", ())])


@contextmanager
def _writing(path: Path) -> Iterator[Path]:
    try:
        path.parent.mkdir(exist_ok=True)
        yield path
    except OSError as error:
        raise SledgeError(f"{path}: cannot be written: {error.strerror}") from None


def _cells(sample: Sample) -> tuple[str, ...]:
    """No cell can start a formula: names start with a letter or digit, and labels with a key."""
    labels = dict(sample.labels)
    node, name = labels.pop("node", ""), labels.pop("slice", "")
    return (
        sample.metric.name,
        node,
        name,
        _encoded(*labels.items()),
        f"{round(sample.value, 6):.15g}",
    )


@lru_cache(maxsize=4096)
def _encoded(*labels: tuple[str, str]) -> str:
    return urlencode(labels)


def _software() -> dict[str, str]:
    versions = {"python": platform.python_version(), "platform": platform.platform()}
    required = [each for each in metadata.requires("sledge-ctl") or () if "extra ==" not in each]
    versions["pulp"] = "not used"  # the first release recorded it, and a JSON field stays
    for name in ("sledge-ctl", *(re.split(r"[^\w.-]", each)[0] for each in required)):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
