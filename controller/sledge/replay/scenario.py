"""Load a scenario file: turn its timed events into the testbed that is wanted at each time."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from sledge.control import Policy, load_testbed, machines, read_slices
from sledge.control.access.commands import target_names
from sledge.control.planning.decision import decide_offline, refuse_evicting_pinned
from sledge.errors import InputError, KeyPath, Mistake, suggest
from sledge.hosts import Unit
from sledge.replay.recording.inputs import Inputs
from sledge.services import Situation
from sledge.testbed import Model, Reader, Scope, Slice, Testbed, read_document
from sledge.testbed.fields import ONE_OR_MANY, LocalPath, Name, Seconds, Text, Version, Words
from sledge.testbed.ties import tie_mistakes

Names = Annotated[tuple[Text, ...], ONE_OR_MANY]

_KEYS = "the keys version, testbed, duration and events"


class _Heading(Model):
    version: Version
    title: Text | None = None
    testbed: LocalPath
    duration: Annotated[Seconds, Field(gt=0)]
    sample_every: Annotated[Seconds, Field(ge=0.1)] | None = None
    warm_up: Seconds | None = None
    events: tuple[Any, ...]


class _Command(Model):
    target: Text
    command: Words
    timeout: Annotated[Seconds, Field(gt=0)] | None = None


class _Event(Model):
    at: Seconds
    withdraw: Names = ()
    submit: Mapping[str, Any] = {}
    recover: Names = ()
    fail: Names = ()
    run: Mapping[Name, _Command] = {}


@dataclass(frozen=True)
class StepCommand:
    """A command that starts once its step is in force."""

    name: str
    target: str
    words: tuple[str, ...]
    timeout: float | None = None


@dataclass(frozen=True)
class Step:
    """The slices that are wanted after all the events of one time."""

    at: float
    testbed: Testbed
    without: frozenset[str] = frozenset()
    events: tuple[str, ...] = ()
    """In words, such as "submit ls1, tc1"."""
    commands: tuple[StepCommand, ...] = ()
    decides: bool = True
    """False if its events only run commands, so that the last decision stands."""

    @property
    def policy(self) -> Policy:
        return Policy(without=self.without)


@dataclass(frozen=True)
class Scenario:
    """A checked scenario file: a testbed, and the steps to play on it."""

    title: str
    testbed: Testbed
    """Without slices."""
    duration: float
    sample_every: float | None
    steps: Sequence[Step]
    inputs: Inputs = field(repr=False)
    warm_up: float | None = None
    """If given, the step at 0 s is in force for this many seconds before the clock starts."""


def load_scenario(path: str | Path, testbed: str | Path | None = None) -> Scenario:
    """Read and check all of a scenario, offline. `testbed` stands in for the file that it names."""
    document = read_document(Path(path))
    data = document.data
    if not isinstance(data, dict):
        document.refuse([Mistake((), f"is not a scenario file, which has {_KEYS}")])
    if "nodes" in data and "events" not in data:
        document.refuse([Mistake((), _testbed_given(document.path))])
    data = {key: value for key, value in data.items() if not key.startswith("x-")}
    reader = Reader(Scope(folder=document.path.parent), kinds={})
    heading = reader.read(_Heading, data, ())
    if heading and not (testbed or Path(heading.testbed).exists()):
        cause = f"there is no file {heading.testbed}. Give its path from this file's folder"
        reader.mistakes.append(Mistake(("testbed",), cause))
    if not heading or reader.mistakes:
        document.refuse(reader.mistakes)
    assert heading

    empty = replace(load_testbed(testbed or heading.testbed), slices={})
    script = _EventReader(empty, reader)
    steps = list(script.steps(heading))
    document.refuse(reader.mistakes)
    document.refuse(script.rehearse(steps))
    title = heading.title or document.path.stem
    inputs = Inputs.of(data | {"title": title}, empty)
    return Scenario(
        title, empty, heading.duration, heading.sample_every, steps, inputs, heading.warm_up
    )


def _testbed_given(path: Path) -> str:
    cause = f"is a testbed file, for `apply`. It is not a scenario file, which has {_KEYS}"
    beside = sorted(each.name for each in path.parent.glob("*.y*ml") if _has_events(each))
    return f"{cause}. The scenarios beside it are {', '.join(beside)}" if beside else cause


def _has_events(path: Path) -> bool:
    try:
        data = read_document(path).data
    except InputError:
        return False
    return isinstance(data, dict) and "events" in data


class _EventReader:
    """Turns events into steps in order of time, and adds their mistakes to the reader's."""

    def __init__(self, testbed: Testbed, reader: Reader) -> None:
        self._testbed = testbed
        self._reader = reader
        self._requests: dict[str, Slice | None] = {}
        """A request with mistakes is None, so that withdrawing it is not a second mistake."""
        self._submissions: dict[str, KeyPath] = {}
        """Where each slice was last submitted, the latest last."""
        self._failed: set[str] = set()
        self._paths: dict[float, KeyPath] = {}
        self._command_paths: dict[str, KeyPath] = {}

    def steps(self, heading: _Heading) -> Iterator[Step]:
        if not heading.events:
            self._refuse(("events",), "is empty, so there is nothing to play")
        paths = [("events", index) for index in range(len(heading.events))]
        read = {path: self._reader.read(_Event, heading.events[path[1]], path) for path in paths}
        events = sorted((event.at, path, event) for path, event in read.items() if event)
        if len(events) < len(paths):  # what follows an unreadable event cannot be judged
            return
        if heading.warm_up is not None and events and events[0][0] > 0:
            self._refuse(("warm_up",), "has nothing to warm up, since no event is at 0 s")
        submitted = {name for _, _, event in events for name in event.submit}
        for at, together in groupby(events, key=lambda each: each[0]):
            said: list[str] = []
            commands: list[StepCommand] = []
            for _, path, event in together:
                if at > heading.duration:
                    cause = f"is after the end, at {heading.duration:g} s. Raise duration"
                    self._refuse((*path, "at"), cause)
                self._paths[at] = path
                said += self._follow(event, path)
                commands += self._commands(event, (*path, "run"))
            self._check_ties(submitted)
            decides = bool(said) or at == events[0][0]
            if commands:
                said.append(f"run {', '.join(each.name for each in commands)}")
            slices = {name: each for name, each in self._requests.items() if each}
            wanted = replace(self._testbed, slices=slices)
            yield Step(at, wanted, frozenset(self._failed), tuple(said), tuple(commands), decides)

    def rehearse(self, steps: Sequence[Step]) -> Iterator[Mistake]:
        """Run each step's admission offline, to find evictions of pinned slices and bad targets."""
        pins = not all(each.preemptible for step in steps for each in step.testbed.slices.values())
        known = machines(self._testbed).keys()
        if not pins and all(each.target in known for step in steps for each in step.commands):
            return
        running: Sequence[Unit] = ()
        for step in steps:
            situation = Situation(step.testbed, running, step.without)
            decision = decide_offline(situation, step.policy)
            try:
                refuse_evicting_pinned(decision)
            except InputError as error:
                for each in error.mistakes:
                    yield Mistake(self._paths[step.at], f"{each.path[-1]} {each.cause}")
                return
            running = decision.admission.units
            targets = {*known, *target_names(step.testbed, running)}
            for command in step.commands:
                if (name := command.target.partition("@")[0]) not in targets:
                    yield Mistake(
                        (*self._command_paths[command.name], "target"),
                        f'"{name}" is no node or other machine, and nothing of that name can run '
                        f"commands at {step.at:g} s.{suggest(name, targets)}",
                    )

    def _check_ties(self, submitted: Collection[str]) -> None:
        """A follower may outlast its leader or come before it, if that is `submitted` at all."""
        slices = {name: each for name in self._submissions if (each := self._requests.get(name))}
        for found in tie_mistakes(slices, submitted):
            mistake = replace(found, path=(*self._submissions[str(found.path[0])], *found.path))
            if mistake not in self._reader.mistakes:
                self._reader.mistakes.append(mistake)

    def _commands(self, event: _Event, path: KeyPath) -> Iterator[StepCommand]:
        for name, each in event.run.items():
            if self._command_paths.setdefault(name, (*path, name)) != (*path, name):
                self._refuse((*path, name), "is another command's name too. Each needs its own log")
            if not each.command:
                self._refuse((*path, name, "command"), "is empty. List a program and its arguments")
            yield StepCommand(name, each.target, each.command, each.timeout)

    def _follow(self, event: _Event, path: KeyPath) -> list[str]:
        actions = {
            "withdraw": self._withdraw,
            "submit": lambda name, path: self._submit(name, event.submit[name], path[:-1]),
            "recover": self._recover,
            "fail": self._fail,
        }
        said = []
        for verb, act in actions.items():
            if names := getattr(event, verb):
                said.append(f"{verb} {', '.join(names)}")
            for name in names:
                act(name, (*path, verb, name))
        if not (said or event.run):
            self._refuse(path, f"does nothing. Give it one of {', '.join(actions)}, run")
        slices = set(event.withdraw).intersection(event.submit)
        nodes = set(event.fail).intersection(event.recover)
        for name in sorted(slices | nodes):
            self._refuse(path, f"does two opposite things to {name}. Keep one of them")
        return said

    def _submit(self, name: str, body: Any, path: KeyPath) -> None:
        self._requests[name] = None
        self._submissions.pop(name, None)
        self._submissions[name] = path
        try:
            self._requests |= read_slices(self._testbed, {name: body}, path)
        except InputError as error:
            self._reader.mistakes += error.mistakes

    def _withdraw(self, name: str, path: KeyPath) -> None:
        if name not in self._requests:
            self._refuse(path, f"is not submitted at that time.{suggest(name, self._requests)}")
        self._requests.pop(name, None)

    def _fail(self, name: str, path: KeyPath) -> None:
        if name in self._failed:
            self._refuse(path, "has already failed at that time")
        elif name not in (known := machines(self._testbed)):
            self._refuse(path, f"is not a node of the testbed.{suggest(name, known)}")
        self._failed.add(name)

    def _recover(self, name: str, path: KeyPath) -> None:
        if name not in self._failed:
            self._refuse(path, f"has not failed at that time.{suggest(name, self._failed)}")
        self._failed.discard(name)

    def _refuse(self, path: KeyPath, cause: str) -> None:
        self._reader.mistakes.append(Mistake(path, cause))
