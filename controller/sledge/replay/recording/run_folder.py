"""A run's folder: the formats of its files, and reading them back."""

import csv
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar
from urllib.parse import parse_qsl

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from sledge.control import load_testbed
from sledge.control.discovery.observation import virtual_radios
from sledge.errors import InputError, Mistake
from sledge.replay.recording.inputs import TESTBED
from sledge.services import SERVICES
from sledge.testbed import Measure

MANIFEST = "run.json"
TIMELINE = "timeline.json"
SAMPLES = "samples.csv"
REPORT = "report.html"
COMMAND_LIST = "commands.json"
MEASUREMENTS = "measurements.csv"
INPUTS, LOGS, PLOTS, COMMANDS, RESULTS = "inputs", "logs", "plots", "commands", "results"
MEASUREMENT_COLUMNS = ["at", "command", "name", "value"]
COLUMNS = ["at", "metric", "node", "slice", "labels", "value", "simulated"]

_RATE_SECONDS = 3
"""The span of a rate. ffmpeg reports twice a second, so a shorter one would jump about."""

Outcome = Literal["unfinished", "completed", "interrupted", "failed"]
Measurements = dict[str, dict[str, list[tuple[float, float]]]]
Stored = TypeVar("Stored")


class CopyRecord(BaseModel):
    """What was copied of one slice's results from one node."""

    model_config = ConfigDict(frozen=True)

    slice: str
    node: str
    files: int
    bytes: int
    notes: tuple[str, ...]


class Manifest(BaseModel):
    """The content of run.json: what was run, with which software, and how it ended."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    """The version of the whole folder's format."""
    title: str
    testbed: str
    simulated: bool
    started: str
    duration: float
    sample_every: float
    outcome: Outcome = "unfinished"
    errors: tuple[str, ...] = ()
    software: Mapping[str, str]
    algorithm: str = "o-esp"
    epsilon: float = 0.1
    results: tuple[CopyRecord, ...] = ()
    virtual_radios: tuple[str, ...] | None = None
    """The testbed's radios that ZeroMQ stood in for, or None if that is not known."""
    parameters: Mapping[str, str] = {}
    """The value that each of the scenario's parameters had."""
    server: str | None = None
    """The URL through which a tenant played it."""
    tenant: str | None = None
    within: str | None = None
    """The booking that it was played in."""


class CommandRecord(BaseModel):
    """When one of the scenario's commands ran, in seconds of the run, and how it ended."""

    model_config = ConfigDict(frozen=True)

    name: str
    target: str
    command: tuple[str, ...]
    at: float
    started: float
    ended: float | None = None
    outcome: Literal["unfinished", "exited", "timed out", "stopped", "failed", "simulated"] = (
        "unfinished"
    )
    exit_code: int | None = None
    error: str | None = None

    @property
    def went_wrong(self) -> bool:
        return self.outcome in ("timed out", "failed") or bool(self.exit_code)

    @property
    def ending(self) -> str:
        """Its outcome, in words."""
        return {
            "unfinished": "was still running when the recording broke off",
            "exited": f"exited with {self.exit_code}",
            "timed out": "was stopped at its timeout",
            "stopped": "ran until the end of the run",
            "failed": f"failed: {self.error}",
            "simulated": "was not run: the mock runs no command",
        }[self.outcome]


class TimelineEntry(BaseModel):
    """The decision at one event time."""

    model_config = ConfigDict(frozen=True)

    at: int | float
    late: float
    """Seconds from `at` until the decision was in force."""
    queued: float
    """The part of `late` that passed before work on it began."""
    simulated: bool
    events: tuple[str, ...]
    out_of_service: tuple[str, ...]
    value: int | float
    slices: Mapping[str, Mapping[str, Any]]
    changes: tuple[Mapping[str, str], ...]

    @property
    def admitted(self) -> int:
        return sum(held["admitted"] for held in self.slices.values())

    def total(self, name: str) -> str:
        """What a slice holds on all nodes together, in words."""
        held = self.slices[name]
        return _measure(held["service"]).show(sum(held["allocation"].values()))

    def allocation(self, name: str) -> str:
        """What a slice holds, in words."""
        held = self.slices[name]
        show = _measure(held["service"]).show
        return ", ".join(f"{node} {show(amount)}" for node, amount in held["allocation"].items())


def _measure(service: str) -> Measure:
    if service not in SERVICES:
        SERVICES.check()
        raise InputError(f'the run has slices of the service "{service}". Install its package')
    return SERVICES[service].measure


class Series(NamedTuple):
    """The values of one metric with one set of labels."""

    labels: Mapping[str, str]
    values: dict[float, float]
    """The value at each time of the run."""


@dataclass(frozen=True)
class Recorded:
    """The recorded series of some of a run's metrics."""

    times: Sequence[float]
    """The time of every round of samples."""
    series: Mapping[str, Sequence[Series]]

    def select(self, metric: str, **labels: str) -> list[Series]:
        found = self.series.get(metric, ())
        return [each for each in found if labels.items() <= each.labels.items()]

    def total(self, metric: str, **labels: str) -> dict[float, float]:
        """The sum of the matching series, at the times when any of them has a value."""
        totals: defaultdict[float, float] = defaultdict(float)
        for each in self.select(metric, **labels):
            for at, value in each.values.items():
                totals[at] += value
        return dict(totals)


@dataclass(frozen=True)
class Run:
    """A recorded run: its folder, its manifest and the decision at each event time."""

    folder: Path
    manifest: Manifest
    timeline: Sequence[TimelineEntry]
    commands: Sequence[CommandRecord] = ()

    @property
    def slices(self) -> list[str]:
        """The slices' names, in the order in which they were first submitted."""
        return list({name: None for entry in self.timeline for name in entry.slices})

    def samples(self, metrics: Collection[str]) -> Recorded:
        times: set[float] = set()
        found: defaultdict[tuple[str, ...], dict[float, float]] = defaultdict(dict)
        number = cache(float)
        with _table(self.folder / SAMPLES, COLUMNS) as rows:
            for at, metric, node, name, labels, value, _ in rows:
                times.add(number(at))
                if metric in metrics:
                    found[metric, node, name, labels][number(at)] = float(value)
        series = defaultdict(list)
        for (metric, node, name, labels), values in found.items():
            named = {"node": node, "slice": name, **dict(parse_qsl(labels))}
            series[metric].append(Series(named, values))
        return Recorded(sorted(times), series)

    def measurements(self) -> Measurements:
        """What the commands measured: the times and values, by name and then by command."""
        found: Measurements = {}
        if (path := self.folder / MEASUREMENTS).exists():
            with _table(path, MEASUREMENT_COLUMNS) as rows:
                for at, command, name, value in rows:
                    points = found.setdefault(name, {}).setdefault(command, [])
                    points.append((float(at), float(value)))
        return found


@contextmanager
def _table(path: Path, columns: Sequence[str]) -> Iterator[Iterator[list[str]]]:
    """The rows of a CSV file. A ValueError inside the block is blamed on the current row."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
            # A run that was killed may have left half of its last line.
            rows = csv.reader(line for line in file if line.endswith("\n"))
            try:
                if next(rows, None) != columns:
                    raise ValueError
                yield filter(None, rows)
            except (ValueError, csv.Error):
                cause = f"is not as replay wrote it, with the columns {','.join(columns)}"
                raise InputError(Mistake((), cause, str(path), rows.line_num or 1)) from None
    except OSError as error:
        raise _unreadable(path, error) from None


def rates(
    counter: Mapping[float, float], times: Sequence[float], changes: Sequence[float]
) -> dict[float, float]:
    """A counter's mean rate up to each time, never reaching back past a restart or a change."""
    found, first = {}, 0
    for now, (before, at) in enumerate(pairwise(times), 1):
        if not counter.get(at, math.nan) >= counter.get(before, math.nan):
            first = now
            continue
        if bisect_right(changes, times[first]) < bisect_right(changes, before):
            first = now - 1
        while at - times[first + 1] >= _RATE_SECONDS:
            first += 1
        found[at] = (counter[at] - counter[times[first]]) / (at - times[first])
    return found


def read_run(folder: str | Path) -> Run:
    folder = Path(folder)
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder} is not a recorded run. Make one with `replay --out`")
    commands = folder / COMMAND_LIST
    return Run(
        folder,
        _manifest(folder),
        read_json(folder / TIMELINE, list[TimelineEntry]),
        read_json(commands, list[CommandRecord]) if commands.exists() else (),
    )


def _manifest(folder: Path) -> Manifest:
    """Read run.json. Earlier releases left out the virtual radios, so the testbed supplies them."""
    manifest = read_json(folder / MANIFEST, Manifest)
    if manifest.virtual_radios is None:
        with suppress(InputError):
            testbed = load_testbed(folder / INPUTS / TESTBED)
            return manifest.model_copy(update={"virtual_radios": virtual_radios(testbed)})
    return manifest


def read_json(path: Path, kind: type[Stored]) -> Stored:
    try:
        return TypeAdapter(kind).validate_json(path.read_bytes())
    except OSError as error:
        raise _unreadable(path, error) from None
    except ValidationError:
        raise InputError(f"{path} is damaged, or from a newer sledge-ctl") from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be read: {error.strerror}")
