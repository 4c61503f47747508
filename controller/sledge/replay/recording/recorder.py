"""Write a run's folder as the run goes, so that a crash keeps what was recorded until then."""

import csv
import logging
import os
import platform
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from sledge.control import CopiedResults
from sledge.errors import InputError, SledgeError
from sledge.hosts import UnitId
from sledge.replay.recording import run_folder
from sledge.replay.recording.inputs import Inputs
from sledge.services import Sample

_CONTENTS = (
    run_folder.MANIFEST,
    run_folder.TIMELINE,
    run_folder.SAMPLES,
    run_folder.REPORT,
    run_folder.INPUTS,
    run_folder.LOGS,
    run_folder.PLOTS,
    run_folder.COMMAND_LIST,
    run_folder.COMMANDS,
    run_folder.MEASUREMENTS,
    run_folder.RESULTS,
)
_END_OF_LIST = "\n]\n"

log = logging.getLogger(__name__)


class Recorder:
    """Writes one run's folder. It creates nothing until `begin` is called."""

    def __init__(self, folder: Path, inputs: Inputs) -> None:
        self._folder = folder
        self._inputs = inputs
        self._commands: dict[str, run_folder.CommandRecord] = {}
        self._lock = threading.Lock()
        self._entries = 0
        if taken := [name for name in _CONTENTS if os.path.lexists(folder / name)]:
            raise InputError(
                f"{folder} already holds {taken[0]}, and a run is never overwritten. "
                "Give --out a new folder"
            )

    def begin(self, parameters: Mapping[str, str], **facts: Any) -> None:
        """Create the folder. `facts` are fields of run.json."""
        values = {name: self._inputs.scrub(value) for name, value in parameters.items()}
        self._manifest = run_folder.Manifest(
            started="", software=_software(), parameters=values, **facts
        )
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

    def add_log(self, unit: UnitId, text: str) -> None:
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

    def set_command(self, record: run_folder.CommandRecord) -> None:
        words, error = map(self._inputs.scrub, record.command), record.error
        scrubbed = {"command": tuple(words), "error": error and self._inputs.scrub(error)}
        with self._lock:
            self._commands[record.name] = record.model_copy(update=scrubbed)
            listed = ",\n".join(each.model_dump_json() for each in self._commands.values())
            replace_file(self._folder / run_folder.COMMAND_LIST, f"[\n{listed}{_END_OF_LIST}")

    def add_output(self, command: str, text: str) -> None:
        self._write(Path(run_folder.COMMANDS, f"{command}.log"), self._inputs.scrub(text), "a")

    def add_measurements(
        self, at: float, command: str, values: Iterable[tuple[str, float]]
    ) -> None:
        """No cell needs quotes: each is a number, or a name that starts with a letter or digit."""
        rows = "".join(f"{at:.3f},{command},{name},{value:.15g}\n" for name, value in values)
        with self._lock:
            if rows and not (self._folder / run_folder.MEASUREMENTS).exists():
                rows = ",".join(run_folder.MEASUREMENT_COLUMNS) + "\n" + rows
            if rows:
                self._write(run_folder.MEASUREMENTS, self._inputs.scrub(rows), "a")

    def add_results(self, name: str, copy: Callable[[Path], Mapping[str, CopiedResults]]) -> None:
        """Have a slice's results copied into the run's folder, and note what came."""
        records = list(self._manifest.results)
        began = datetime.fromisoformat(self._manifest.started).timestamp()
        for node, each in copy(self._folder / run_folder.RESULTS / name).items():
            notes = each.notes
            files = (Path(root, file) for root, _, found in os.walk(each.folder) for file in found)
            if older := sum(f.lstat().st_mtime < began for f in files):
                notes += (f"{older} of its files on {node} date from before this run",)
            counts = {"files": each.files, "bytes": each.bytes}
            records.append(run_folder.CopyRecord(slice=name, node=node, notes=notes, **counts))
        self._update(results=tuple(records))

    def _update(self, **fields: object) -> None:
        self._manifest = self._manifest.model_copy(update=fields)
        replace_file(
            self._folder / run_folder.MANIFEST, self._manifest.model_dump_json(indent=2) + "\n"
        )

    def _write(self, name: str | Path, text: str, mode: str = "w") -> None:
        with (
            _writing(self._folder / name) as path,
            path.open(mode, encoding="utf-8", errors="surrogateescape") as file,
        ):
            file.write(text)


def describe_error(error: BaseException) -> str:
    said = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)
    return "\n".join([said, *getattr(error, "__notes__", ())])


def replace_file(path: Path, text: str) -> None:
    """Write a file in one step, so that a crash leaves the old one or the new one."""
    draft = path.with_name(f".{path.name}.new")
    with _writing(path):
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)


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
    for name in ("sledge-ctl", *(re.split(r"[^\w.-]", each)[0] for each in required)):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
