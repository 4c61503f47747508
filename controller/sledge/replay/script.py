"""Read a scenario file as far as that needs no testbed: what is asked for at each time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from sledge.errors import InputError, KeyPath, Mistake, suggest
from sledge.replay.parameters import filled
from sledge.replay.recording.inputs import Inputs
from sledge.testbed import Document, Model, Reader, Scope, read_document
from sledge.testbed.fields import ONE_OR_MANY, LocalPath, Name, Seconds, Text, Version, Words

Names = Annotated[tuple[Text, ...], ONE_OR_MANY]

_KEYS = "the keys version, testbed, duration and events"


class _Heading(Model):
    version: Version
    title: Text | None = None
    testbed: LocalPath | None = None
    parameters: None = None
    """Taken out before this is read. It is listed so that a typo gets a hint."""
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
    path: KeyPath = ()
    """Where the file has it."""


@dataclass(frozen=True)
class Submission:
    """One request for a slice, as it was typed."""

    number: int
    """Greater for each later submission."""
    name: str
    keys: Any = field(compare=False, repr=False)
    path: KeyPath
    """The `submit` that has it."""


@dataclass(frozen=True, kw_only=True)
class ScriptStep:
    """The requests that stand after all the events of one time."""

    at: float
    requests: Mapping[str, Submission] = field(default_factory=dict)
    without: frozenset[str] = frozenset()
    events: tuple[str, ...] = ()
    """In words, such as "submit ls1, tc1"."""
    commands: tuple[StepCommand, ...] = ()
    decides: bool = True
    """False if its events only run commands, so that the last decision stands."""
    path: KeyPath = ()
    """Where the file has its last event."""


@dataclass(frozen=True)
class Script:
    """A scenario that is not yet checked against a testbed. A tenant, who has none, plays this."""

    title: str
    duration: float
    sample_every: float | None
    warm_up: float | None
    parameters: Mapping[str, str]
    steps: Sequence[ScriptStep]
    inputs: Inputs = field(repr=False)
    document: Document = field(repr=False)
    testbed_file: str | None
    submissions: Sequence[Submission] = field(repr=False)
    outages: Sequence[KeyPath] = field(repr=False)
    """The path of each machine under a `fail` or a `recover`, which ends with its name."""


def load_script(path: str | Path, *, parameters: Mapping[str, object] | None = None) -> Script:
    """Read a scenario file without its testbed. `parameters` replace the file's defaults."""
    script, mistakes = read_script(Path(path), parameters or {})
    script.document.refuse(mistakes)
    return script


def read_script(path: Path, parameters: Mapping[str, object]) -> tuple[Script, list[Mistake]]:
    """The script and the mistakes in its events, which the caller reports with those it finds."""
    document = read_document(path)
    data = document.data
    if not isinstance(data, dict):
        document.refuse([Mistake((), f"is not a scenario file, which has {_KEYS}")])
    if "nodes" in data and "events" not in data:
        document.refuse([Mistake((), _testbed_given(path))])
    data = {key: value for key, value in data.items() if not key.startswith("x-")}
    data, values = filled(document, data, parameters)
    reader = Reader(Scope(folder=path.parent), kinds={})
    if not (heading := reader.read(_Heading, data, ())):
        document.refuse(reader.mistakes)
    assert heading

    events = _EventReader(reader)
    title = heading.title or path.stem
    script = Script(
        title=title,
        duration=heading.duration,
        sample_every=heading.sample_every,
        warm_up=heading.warm_up,
        parameters=values,
        steps=list(events.steps(heading)),
        inputs=Inputs.without_testbed(data | {"title": title}),
        document=document,
        testbed_file=heading.testbed,
        submissions=events.submissions,
        outages=events.outages,
    )
    return script, reader.mistakes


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

    def __init__(self, reader: Reader) -> None:
        self.submissions: list[Submission] = []
        self.outages: list[KeyPath] = []
        self._reader = reader
        self._requests: dict[str, Submission] = {}
        self._failed: set[str] = set()
        self._command_names: set[str] = set()

    def steps(self, heading: _Heading) -> Iterator[ScriptStep]:
        if not heading.events:
            self._refuse(("events",), "is empty, so there is nothing to play")
        paths = [("events", index) for index in range(len(heading.events))]
        read = {path: self._reader.read(_Event, heading.events[path[1]], path) for path in paths}
        events = sorted((event.at, path, event) for path, event in read.items() if event)
        if len(events) < len(paths):  # what follows an unreadable event cannot be judged
            return
        if heading.warm_up is not None and events and events[0][0] > 0:
            self._refuse(("warm_up",), "has nothing to warm up, since no event is at 0 s")
        for at, together in groupby(events, key=lambda each: each[0]):
            said: list[str] = []
            commands: list[StepCommand] = []
            for _, path, event in together:
                if at > heading.duration:
                    cause = f"is after the end, at {heading.duration:g} s. Raise duration"
                    self._refuse((*path, "at"), cause)
                said += self._follow(event, path)
                commands += self._commands(event, (*path, "run"))
            decides = bool(said) or at == events[0][0]
            if commands:
                said.append(f"run {', '.join(each.name for each in commands)}")
            yield ScriptStep(
                at=at,
                requests=dict(self._requests),
                without=frozenset(self._failed),
                events=tuple(said),
                commands=tuple(commands),
                decides=decides,
                path=path,
            )

    def _commands(self, event: _Event, path: KeyPath) -> Iterator[StepCommand]:
        for name, each in event.run.items():
            if name in self._command_names:
                self._refuse((*path, name), "is another command's name too. Each needs its own log")
            self._command_names.add(name)
            if not each.command:
                self._refuse((*path, name, "command"), "is empty. List a program and its arguments")
            yield StepCommand(name, each.target, each.command, each.timeout, (*path, name))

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

    def _submit(self, name: str, keys: Any, path: KeyPath) -> None:
        self._requests[name] = Submission(len(self.submissions), name, keys, path)
        self.submissions.append(self._requests[name])

    def _withdraw(self, name: str, path: KeyPath) -> None:
        if name not in self._requests:
            self._refuse(path, f"is not submitted at that time.{suggest(name, self._requests)}")
        self._requests.pop(name, None)

    def _fail(self, name: str, path: KeyPath) -> None:
        if name in self._failed:
            self._refuse(path, "has already failed at that time")
        else:
            self.outages.append(path)
        self._failed.add(name)

    def _recover(self, name: str, path: KeyPath) -> None:
        if name not in self._failed:
            self._refuse(path, f"has not failed at that time.{suggest(name, self._failed)}")
        else:
            self.outages.append(path)
        self._failed.discard(name)

    def _refuse(self, path: KeyPath, cause: str) -> None:
        self._reader.mistakes.append(Mistake(path, cause))
