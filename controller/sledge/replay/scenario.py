"""Check a scenario against its testbed, and find the testbed that is wanted at each time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from sledge.control import Policy, load_testbed, machines, read_slices
from sledge.control.access.commands import target_names
from sledge.control.planning.decision import decide_offline, refuse_evicting_pinned
from sledge.errors import InputError, Mistake, suggest
from sledge.hosts import Unit
from sledge.replay.recording.inputs import Inputs
from sledge.replay.script import Script, ScriptStep, Submission, read_script
from sledge.services import Situation
from sledge.testbed import Slice, Testbed
from sledge.testbed.ties import tie_mistakes


@dataclass(frozen=True, kw_only=True)
class Step(ScriptStep):
    """The slices that are wanted after all the events of one time."""

    testbed: Testbed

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
    parameters: Mapping[str, str] = field(default_factory=dict)
    """The value that each parameter has in it."""


def load_scenario(
    path: str | Path,
    testbed: str | Path | None = None,
    *,
    parameters: Mapping[str, object] | None = None,
) -> Scenario:
    """Read and check all of a scenario, offline.

    `testbed` stands in for the file that it names, and `parameters` replace its defaults.
    """
    script, mistakes = read_script(Path(path), parameters or {})
    empty = replace(load_testbed(testbed or _testbed_file(script, mistakes)), slices={})
    slices: dict[Submission, Slice] = {}
    for each in script.submissions:
        try:
            slices[each] = read_slices(empty, {each.name: each.keys}, each.path)[each.name]
        except InputError as error:
            mistakes += error.mistakes
    script.document.refuse([*mistakes, *_unknown_machines(script, empty), *_ties(script, slices)])

    steps = [
        Step(
            **vars(step),
            testbed=replace(empty, slices={n: slices[each] for n, each in step.requests.items()}),
        )
        for step in script.steps
    ]
    script.document.refuse(_rehearse(empty, steps))
    return Scenario(
        script.title,
        empty,
        script.duration,
        script.sample_every,
        steps,
        Inputs.of(script.inputs.scenario, empty),
        script.warm_up,
        script.parameters,
    )


def _testbed_file(script: Script, others: Sequence[Mistake]) -> str:
    """The file that the scenario names. If there is none, it raises with the other mistakes too."""
    file = script.testbed_file
    if not (file and Path(file).exists()):
        cause = (
            f"there is no file {file}. Give its path from this file's folder"
            if file
            else "is missing. Only `replay --server` needs no testbed file"
        )
        script.document.refuse([*others, Mistake(("testbed",), cause)])
    assert file
    return file


def _unknown_machines(script: Script, testbed: Testbed) -> Iterator[Mistake]:
    known = machines(testbed)
    for path in script.outages:
        if path[-2] == "fail" and (name := str(path[-1])) not in known:
            yield Mistake(path, f"is not a node of the testbed.{suggest(name, known)}")


def _ties(script: Script, slices: Mapping[Submission, Slice]) -> Iterator[Mistake]:
    """A follower may outlast its leader or come before it, if the leader is submitted at all."""
    submitted = {each.name for each in script.submissions}
    for step in script.steps:
        in_order = sorted(step.requests.values(), key=lambda each: each.number)
        valid = {each.name: slices[each] for each in in_order if each in slices}
        for found in tie_mistakes(valid, submitted):
            yield replace(found, path=(*step.requests[str(found.path[0])].path, *found.path))


def _rehearse(testbed: Testbed, steps: Sequence[Step]) -> Iterator[Mistake]:
    """Run each step's admission offline, to find evictions of pinned slices and bad targets."""
    pins = not all(each.preemptible for step in steps for each in step.testbed.slices.values())
    known = machines(testbed).keys()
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
                yield Mistake(step.path, f"{each.path[-1]} {each.cause}")
            return
        running = decision.admission.units
        targets = {*known, *target_names(step.testbed, running)}
        for command in step.commands:
            if (name := command.target.partition("@")[0]) not in targets:
                yield Mistake(
                    (*command.path, "target"),
                    f'"{name}" is no node or other machine, and nothing of that name can run '
                    f"commands at {step.at:g} s.{suggest(name, targets)}",
                )
