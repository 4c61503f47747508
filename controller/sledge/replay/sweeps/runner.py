"""Play a sweep's runs one after another, and go on with one that was interrupted."""

import fcntl
import hashlib
import json
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import count, product
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sledge.control import Policy
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import InputError, Mistake, SledgeError
from sledge.esp import Algorithm
from sledge.replay.drivers import Driver
from sledge.replay.recording.recorder import describe_error, replace_file
from sledge.replay.recording.run_folder import MANIFEST, PLOTS, REPORT
from sledge.replay.runner import new_driver, play
from sledge.replay.scenario import Scenario, load_scenario
from sledge.replay.script import Script, load_script
from sledge.replay.sweeps import folder
from sledge.replay.sweeps.folder import Slot, Sweep, SweepManifest, read_slot, read_sweep
from sledge.replay.sweeps.report import write_sweep_report
from sledge.replay.sweeps.summary import OWN_COLUMNS, write_tables
from sledge.testbed import document

if TYPE_CHECKING:
    from sledge.client import Client

_MOST_RUNS = 10_000
_CONTENTS = (MANIFEST, REPORT, PLOTS, folder.SUMMARY, folder.MEANS, folder.RUNS, folder.ATTEMPTS)

log = logging.getLogger(__name__)


class SweepProgress(NamedTuple):
    """Where a sweep stands as one of its runs begins."""

    done: int
    total: int
    run: str
    """Such as "quota=0.1, repetition 2"."""
    seconds_left: float | None
    """With this run. On the mock, it is not known until one run has ended."""


class _Setting(NamedTuple):
    """The scenario with one combination of values."""

    scenario: Scenario | Script
    new_driver: Callable[[], Driver]

    @property
    def seconds(self) -> float:
        return (self.scenario.warm_up or 0) + self.scenario.duration


def sweep(
    path: str | Path,
    out: str | Path,
    values: Mapping[str, Iterable[object]],
    mock: MockLab | None = None,
    *,
    repeat: int = 1,
    parameters: Mapping[str, object] | None = None,
    testbed: str | Path | None = None,
    report: bool = True,
    progress: Progress | None = None,
    on_run: Callable[[SweepProgress], None] | None = None,
    algorithm: Algorithm = "o-esp",
    epsilon: float = 0.1,
    server: "Client | None" = None,
    within: str | None = None,
) -> Sweep:
    """Replay a scenario file `repeat` times for each combination of its parameters' `values`.

    Every combination is checked first. A run that fails is recorded, and raises nothing. If `out`
    holds this sweep already, only the runs that did not complete are played.
    """

    def load(chosen: Mapping[str, object]) -> _Setting:
        scenario = (
            load_script(path, parameters=chosen)
            if server
            else load_scenario(path, testbed, parameters=chosen)
        )
        policy = Policy(algorithm, epsilon)
        return _Setting(
            scenario, partial(new_driver, scenario, mock, policy, server, within, progress)
        )

    if server and testbed:
        raise InputError("a server has its own testbed, and a sweep cannot choose another")
    fixed = parameters or {}
    with _each_warning_once():
        settings = [_checked(load, fixed, each) for each in _combinations(values, fixed, repeat)]
    manifest = _manifest(settings, [*values], repeat)
    with _locked(Path(out)):
        player = _SweepPlayer(Path(out), manifest, settings, report, progress)
        try:
            player.play(on_run or (lambda _: None))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note("The same command goes on with the sweep from there.")
            raise
        finally:
            if report and player.sweep.runs:
                write_sweep_report(player.sweep)
        return player.sweep


def _combinations(
    values: Mapping[str, Iterable[object]], fixed: Mapping[str, object], repeat: int
) -> list[dict[str, str]]:
    texts = {}
    for name, given in values.items():
        texts[name] = [] if isinstance(given, str) else [str(each) for each in given]
        if not texts[name]:
            raise InputError(f"{name} needs a list of values to be swept over")
        if name in fixed:
            raise InputError(f"{name} is both set and swept. Keep one of them")
        if len({*texts[name]}) < len(texts[name]):
            raise InputError(f"{name} is swept over a value twice. Repeat the runs instead")
    if not 1 <= (runs := repeat * prod(map(len, texts.values()))) <= _MOST_RUNS:
        raise InputError(f"that makes {runs:,} runs, and a sweep has from 1 to {_MOST_RUNS:,}")
    return [dict(zip(texts, each, strict=True)) for each in product(*texts.values())]


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """The files are read for each combination, and would repeat their warnings as often."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_known = record.getMessage() in said
        said.add(record.getMessage())
        return not is_known

    document.log.addFilter(is_new)
    try:
        yield
    finally:
        document.log.removeFilter(is_new)


def _checked(
    load: Callable[[Mapping[str, object]], _Setting],
    fixed: Mapping[str, object],
    swept: Mapping[str, str],
) -> _Setting:
    try:
        setting = load({**fixed, **swept})
        setting.new_driver().check()
    except InputError as error:
        if not (swept and any(each.line for each in error.mistakes)):
            raise
        values = ", ".join(f"{name}={value}" for name, value in swept.items())
        raise InputError(*error.mistakes, Mistake((), f"That is with {values}.")) from None
    for name in sorted(OWN_COLUMNS.intersection(setting.scenario.parameters)):
        raise InputError(f'a sweep\'s tables have a column "{name}". Rename that parameter')
    return setting


def _manifest(settings: Sequence[_Setting], swept: Sequence[str], repeat: int) -> SweepManifest:
    scenarios = [each.scenario for each in settings]
    titles = dict.fromkeys(each.inputs.scrub(each.title) for each in scenarios)
    return SweepManifest(
        title=next(iter(titles)) + (", …" if len(titles) > 1 else ""),
        swept=tuple(swept),
        settings=tuple(
            {name: each.inputs.scrub(value) for name, value in each.parameters.items()}
            for each in scenarios
        ),
        repeat=repeat,
        played_on=settings[0].new_driver().identity(),
        scenario_digest=_digest([each.inputs.scenario for each in scenarios]),
        testbed_digest=_digest([each.inputs.testbed for each in scenarios]),
    )


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=str).encode()).hexdigest()[:16]


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """Make the folder, and keep any other sweep out of it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(out, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"{out}: cannot hold the sweep: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is playing into {out}") from None
        except OSError as error:  # as on NFS, which locks no folders
            log.debug("%s cannot be locked: %s", out, error)
        yield
    finally:
        os.close(descriptor)


class _SweepPlayer:
    def __init__(
        self,
        out: Path,
        manifest: SweepManifest,
        settings: Sequence[_Setting],
        report: bool,
        progress: Progress | None,
    ) -> None:
        self._out = out
        self._manifest = manifest
        self._settings = settings
        self._report = report
        self._progress = progress
        self._runs = {each.slot: each for each in self._resume()}

    @property
    def sweep(self) -> Sweep:
        runs = [self._runs[slot] for slot in self._manifest.slots() if slot in self._runs]
        return Sweep(self._out, self._manifest, runs)

    def play(self, on_run: Callable[[SweepProgress], None]) -> None:
        completed = {each.slot for each in self.sweep.completed}
        due = [slot for slot in self._manifest.slots() if slot not in completed]
        for each in self._runs.values():
            if each.run and each.outcome == "unfinished":
                started = datetime.fromisoformat(each.run.manifest.started)
                self._setting(each.slot).new_driver().end_leftovers(started)
        # What a run takes beyond its scenario's own time, which is all that it takes on the mock.
        is_virtual = self._settings[0].new_driver().mock is not None
        own = {slot: 0 if is_virtual else self._setting(slot).seconds for slot in due}
        extras: list[float] = []
        for done, slot in enumerate(due, len(completed)):
            extra = sum(extras) / len(extras) if extras else 0
            left = sum(own.values()) + extra * len(own)
            on_run(
                SweepProgress(done, self.sweep.planned, self._manifest.describe(slot), left or None)
            )
            began = time.monotonic()
            self._play(slot, is_first=slot == due[0])
            seconds = time.monotonic() - began - own.pop(slot)
            if self._runs[slot].outcome == "completed":
                extras.append(seconds)

    def _play(self, slot: Slot, is_first: bool) -> None:
        setting, out = self._setting(slot), self._out / slot.folder
        self._set_aside(out)
        self._save(slot, None)
        try:
            play(setting.scenario, setting.new_driver(), out, self._report, self._progress)
        except SledgeError as error:
            if not out.exists():
                if is_first:  # such as a testbed that is in use, which no later run would get
                    raise
                self._save(slot, setting.scenario.inputs.scrub(describe_error(error)))
            log.warning("the run with %s failed: %s", self._manifest.describe(slot), error)
        finally:
            self._runs.pop(slot, None)
            if tried := read_slot(self._out, self._manifest, slot):
                self._runs[slot] = tried
            if self._runs:
                write_tables(self.sweep)

    def _resume(self) -> Sequence[folder.SweepRun]:
        """The runs that the folder has. Refuses a folder that holds anything but this sweep."""
        out, new = self._out, self._manifest
        if not folder.is_sweep(out):
            for name in (name for name in _CONTENTS if os.path.lexists(out / name)):
                raise InputError(f"{out} already holds {name}. Give --out a new folder")
            return ()
        found = read_sweep(out)
        if not found.runs:
            return ()
        old = found.manifest
        differences = {
            "other values": (old.swept, old.settings) != (new.swept, new.settings),
            "another scenario": old.scenario_digest != new.scenario_digest,
            **{f"{k}={v}": new.played_on.get(k) != v for k, v in old.played_on.items()},
            f"--repeat {old.repeat}": old.repeat > new.repeat,
        }
        for difference in (words for words, differs in differences.items() if differs):
            raise InputError(
                f"{out} holds a sweep with {difference}, and a sweep is never overwritten. "
                "Give --out a new folder"
            )
        if old.testbed_digest != new.testbed_digest:
            log.warning("the testbed file has changed since the earlier runs in %s", out)
        self._manifest = new.model_copy(update={"not_started": old.not_started})
        return found.runs

    def _set_aside(self, run: Path) -> None:
        """Keep what an earlier attempt recorded, out of the new one's way."""
        if not run.exists():
            return
        places = (self._out / folder.ATTEMPTS / f"{run.name}.{number}" for number in count(1))
        place = next(each for each in places if not each.exists())
        try:
            place.parent.mkdir(exist_ok=True)
            run.rename(place)
        except OSError as error:
            raise SledgeError(f"{run}: cannot be moved to {place}: {error.strerror}") from None

    def _save(self, slot: Slot, refusal: str | None) -> None:
        """Write sweep.json, with the reason why this slot's run could not begin, or with none."""
        refusals = {**self._manifest.not_started, slot.folder: refusal}
        kept = {name: why for name, why in refusals.items() if why}
        self._manifest = self._manifest.model_copy(update={"not_started": kept})
        replace_file(self._out / folder.MANIFEST, self._manifest.model_dump_json(indent=2) + "\n")

    def _setting(self, slot: Slot) -> _Setting:
        return self._settings[slot.setting - 1]
