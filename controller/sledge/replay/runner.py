"""Play a scenario through the same admission and enforcement as `apply`."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sledge.control import Controller, Policy, served
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import SledgeError
from sledge.esp import Algorithm
from sledge.hosts import Container
from sledge.replay import clocks
from sledge.replay.commands import Commands
from sledge.replay.recording.recorder import Recorder, describe_error
from sledge.replay.recording.run_folder import Run, TimelineEntry, read_run
from sledge.replay.report.page import write_report
from sledge.replay.scenario import Scenario, Step
from sledge.telemetry import Sampler, samples
from sledge.testbed import Testbed


def replay(
    scenario: Scenario,
    out: str | Path,
    mock: MockLab | None = None,
    *,
    report: bool = True,
    progress: Progress | None = None,
    algorithm: Algorithm = "o-esp",
    epsilon: float = 0.1,
) -> Run:
    """Play, record, clean up and report. An error or an interrupt is raised after all of those."""
    tell = progress or (lambda _: None)
    policy = Policy(algorithm, epsilon)
    interval = scenario.sample_every or clocks.default_interval(scenario.duration, bool(mock))
    recorder = Recorder(Path(out), scenario, policy, interval, simulated=bool(mock))
    # Report each step of an apply only on real hosts, where steps take noticeable time.
    detail = None if mock else progress
    with Controller(mock, progress=detail, hold="replay", on_stop=recorder.add_log) as control:
        player = _ScenarioPlayer(scenario, policy, control, recorder, tell)
        player.prepare()
        errors: list[BaseException] = []
        play = partial(player.play, mock, interval)
        for stage in (play, player.commands.stop, player.clean_up, player.fetch_results):
            try:
                stage()
            except (Exception, KeyboardInterrupt) as error:
                errors.append(error)

    def finish() -> Run:
        recorder.end(errors)
        run = read_run(out)
        if report:
            tell("writing the report")
            write_report(run)
        return run

    if not errors:
        return finish()
    try:
        finish()
    except SledgeError as error:
        errors.append(error)
    raise _combined(errors, f"What was recorded is in {out}.")


class _ScenarioPlayer:
    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        control: Controller,
        recorder: Recorder,
        tell: Progress,
    ) -> None:
        self.commands = Commands(control, recorder)
        self._policy = policy
        self._plan: dict[str, Any] = {}
        self._with_results: dict[str, Testbed] = {}
        self._scenario = scenario
        self._control = control
        self._recorder = recorder
        self._tell = tell
        self._wanted = scenario.testbed
        self._sampler = Sampler(control, lambda: self._wanted)

    def prepare(self) -> None:
        """Lock the testbed and create the run's folder. Refuses a testbed that carries slices."""
        testbed, first = self._scenario.testbed, self._scenario.steps[0]
        if units := self._control.claim(testbed, first.without):
            names = sorted({name for names in served(units).values() for name in names})
            raise SledgeError(
                f"{testbed.name} is carrying {', '.join(names or [units[0].name])}, which a replay "
                f"would stop. Nothing was changed. Run `sledge-ctl destroy {testbed.path}` first"
            )
        # Plan once now, so that the solver is loaded before the clock starts.
        self._control.plan(first.testbed, replace(self._policy, without=first.without))
        self._recorder.begin()

    def play(self, mock: MockLab | None, interval: float) -> None:
        steps = self._scenario.steps
        times = [step.at for step in steps]
        if (warm_up := self._scenario.warm_up) is not None:
            self._tell("warming up")
            self._enforce(steps[0], lambda: 0)
            time.sleep(0 if mock else warm_up)
        with clocks.start(mock, self._sample, interval, times) as clock:
            for step in steps:
                clock.wait_until(step.at)
                if warm_up is None or step is not steps[0]:
                    self._enforce(step, clock.now)
                self.commands.start(step, self._plan["slices"], clock.now)
            self._tell(f"recording until {self._scenario.duration:g} s")
            clock.wait_until(self._scenario.duration)
            self.commands.await_latest(clock.now())

    def clean_up(self) -> None:
        self._tell("cleaning up")
        try:
            self._control.destroy(self._scenario.testbed)
        except BaseException as error:
            path = self._scenario.testbed.path
            error.add_note(f"Cleaning up did not finish. Run `sledge-ctl destroy {path}`.")
            raise

    def fetch_results(self) -> None:
        """Copy the slices' results. Call it after they have stopped, so the files are complete."""
        failures = []
        for name, testbed in self._with_results.items():
            self._tell(f"fetching the results of {name}")
            try:
                self._recorder.add_results(name, partial(self._control.results, testbed, name))
            except SledgeError as error:
                failures.append(f"The results of {name} were not all fetched:\n{error}")
        if failures:
            raise SledgeError("\n".join(failures))

    def _decide(self, step: Step) -> dict[str, Any]:
        self._wanted = step.testbed
        try:
            plan = self._control.apply(step.testbed, replace(self._policy, without=step.without))
        except SledgeError as error:
            raise SledgeError(f"The event at {step.at:g} s failed:\n{error}") from error
        for change in plan.changes:
            if isinstance(change.new, Container) and change.new.results:
                self._with_results[change.new.shares[0].slice] = step.testbed
        return plan.to_dict()

    def _enforce(self, step: Step, now: Callable[[], float]) -> None:
        began = now()
        self._tell(f"{step.at:g} s: {'; '.join(step.events)}")
        plan = self._plan = self._decide(step) if step.decides else self._plan | {"changes": ()}
        entry = TimelineEntry(
            at=int(step.at) if step.at.is_integer() else step.at,
            late=round(now() - step.at, 3),
            queued=round(began - step.at, 3),
            events=step.events,
            out_of_service=tuple(sorted(step.without)),
            **{key: plan[key] for key in ("simulated", "value", "slices", "changes")},
        )
        self._recorder.add_entry(entry)

    def _sample(self, at: float, timeout: float | None) -> None:
        self._sampler.refresh(timeout)
        self._recorder.add_samples(at, samples(self._sampler.snapshot()))


def _combined(errors: list[BaseException], footer: str) -> BaseException:
    """One exception of the first error's kind, which also describes the other errors."""
    first, *others = errors
    if isinstance(first, SledgeError):
        return SledgeError("\n".join([*map(describe_error, errors), footer]))
    first.add_note("\n".join([*map(describe_error, others), footer]))
    return first
