"""Play a scenario through the same admission and enforcement as `apply`."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sledge.control import Controller, served
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import SledgeError
from sledge.replay import clocks
from sledge.replay.recording.recorder import Recorder, describe_error
from sledge.replay.recording.run_folder import Run, TimelineEntry, read_run
from sledge.replay.report.page import write_report
from sledge.replay.scenario import Scenario, Step
from sledge.telemetry import Sampler, samples


def replay(
    scenario: Scenario,
    out: str | Path,
    mock: MockLab | None = None,
    *,
    report: bool = True,
    progress: Progress | None = None,
) -> Run:
    """Play, record, clean up and report. An error or an interrupt is raised after all of those."""
    tell = progress or (lambda _: None)
    interval = scenario.sample_every or clocks.default_interval(scenario.duration, bool(mock))
    recorder = Recorder(Path(out), scenario, interval, simulated=bool(mock))
    # Report each step of an apply only on real hosts, where steps take noticeable time.
    detail = None if mock else progress
    with Controller(mock, progress=detail, hold="replay", on_stop=recorder.add_log) as control:
        player = _ScenarioPlayer(scenario, control, recorder, tell)
        player.prepare()
        errors: list[BaseException] = []
        for stage in (partial(player.play, mock, interval), player.clean_up):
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
        self, scenario: Scenario, control: Controller, recorder: Recorder, tell: Progress
    ) -> None:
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
        self._control.plan(first.testbed, first.policy)  # the solver loads before the clock starts
        self._recorder.begin()

    def play(self, mock: MockLab | None, interval: float) -> None:
        steps = self._scenario.steps
        times = [step.at for step in steps]
        if (warm_up := self._scenario.warm_up) is not None:
            first, *steps = steps
            self._tell("warming up")
            self._enforce(first, lambda: 0)
            time.sleep(0 if mock else warm_up)
        with clocks.start(mock, self._sample, interval, times) as clock:
            for step in steps:
                clock.wait_until(step.at)
                self._enforce(step, clock.now)
            self._tell(f"recording until {self._scenario.duration:g} s")
            clock.wait_until(self._scenario.duration)

    def clean_up(self) -> None:
        self._tell("cleaning up")
        try:
            self._control.destroy(self._scenario.testbed)
        except BaseException as error:
            path = self._scenario.testbed.path
            error.add_note(f"Cleaning up did not finish. Run `sledge-ctl destroy {path}`.")
            raise

    def _enforce(self, step: Step, now: Callable[[], float]) -> None:
        began = now()
        self._tell(f"{step.at:g} s: {'; '.join(step.events)}")
        self._wanted = step.testbed
        try:
            plan = self._control.apply(step.testbed, step.policy).to_dict()
        except SledgeError as error:
            raise SledgeError(f"The event at {step.at:g} s failed:\n{error}") from error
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
