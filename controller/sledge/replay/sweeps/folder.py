"""A sweep's folder: the format of sweep.json, and reading the sweep back with its runs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from sledge.errors import InputError
from sledge.replay.recording import run_folder
from sledge.replay.recording.run_folder import Outcome, Run, read_json, read_run
from sledge.replay.sweeps.figures import Measurement, figures_of

MANIFEST = "sweep.json"
SUMMARY, MEANS = "summary.csv", "means.csv"
RUNS, ATTEMPTS = "runs", "attempts"


class Slot(NamedTuple):
    """A place in a sweep for one run. Both numbers count from 1."""

    setting: int
    repetition: int

    @property
    def folder(self) -> str:
        """From the sweep's folder. It holds no value, since a value may have any character."""
        return f"{RUNS}/{self.setting:02}-{self.repetition:02}"


class SweepManifest(BaseModel):
    """The content of sweep.json: which runs the sweep consists of."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    title: str
    swept: tuple[str, ...]
    """The parameters that were given several values."""
    settings: tuple[Mapping[str, str], ...]
    """Each combination of those values, with the values of the other parameters."""
    repeat: int
    played_on: Mapping[str, str]
    """The testbed or server, and how it admits. A sweep goes on only where this is the same."""
    scenario_digest: str
    testbed_digest: str
    not_started: Mapping[str, str] = {}
    """Why a run could not begin, by the folder that it would have had."""

    def slots(self) -> Iterator[Slot]:
        """In the order of play: every setting once, before any is repeated."""
        for repetition in range(1, self.repeat + 1):
            for setting in range(1, len(self.settings) + 1):
                yield Slot(setting, repetition)

    def describe(self, slot: Slot) -> str:
        values = (f"{name}={self.settings[slot.setting - 1][name]}" for name in self.swept)
        return ", ".join([*values, f"repetition {slot.repetition}"])


@dataclass(frozen=True)
class SweepRun:
    """One run of a sweep that has been tried."""

    slot: Slot
    parameters: Mapping[str, str]
    outcome: Outcome | Literal["not started"]
    errors: Sequence[str] = ()
    run: Run | None = field(default=None, repr=False)
    figures: Mapping[Measurement, float] = field(default_factory=dict, repr=False)
    """Only a completed run has any, since a part of a run cannot be compared with whole ones."""

    @property
    def failed_commands(self) -> int:
        return sum(each.went_wrong for each in self.run.commands) if self.run else 0


@dataclass(frozen=True)
class Sweep:
    """A sweep's folder, its manifest, and the runs that have been tried, in the order of play."""

    folder: Path
    manifest: SweepManifest
    runs: Sequence[SweepRun]

    @property
    def planned(self) -> int:
        return len(self.manifest.settings) * self.manifest.repeat

    @property
    def completed(self) -> list[SweepRun]:
        return [each for each in self.runs if each.outcome == "completed"]

    @property
    def simulated(self) -> bool:
        return any(each.run.manifest.simulated for each in self.runs if each.run)


def is_sweep(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


def read_sweep(folder: str | Path) -> Sweep:
    folder = Path(folder)
    if not is_sweep(folder):
        raise InputError(f"{folder} is not a recorded sweep. Make one with `replay --sweep`")
    manifest = read_json(folder / MANIFEST, SweepManifest)
    runs = (read_slot(folder, manifest, slot) for slot in manifest.slots())
    return Sweep(folder, manifest, [each for each in runs if each])


def read_slot(folder: Path, manifest: SweepManifest, slot: Slot) -> SweepRun | None:
    """The run in this slot, or None if none has been tried."""
    parameters = manifest.settings[slot.setting - 1]
    if not (folder / slot.folder / run_folder.MANIFEST).exists():
        why = manifest.not_started.get(slot.folder)
        return SweepRun(slot, parameters, "not started", [why]) if why else None
    try:
        run = read_run(folder / slot.folder)
        figures = figures_of(run) if run.manifest.outcome == "completed" else {}
    except InputError as error:  # a damaged run costs only itself
        return SweepRun(slot, parameters, "failed", [str(error)])
    return SweepRun(slot, parameters, run.manifest.outcome, run.manifest.errors, run, figures)
