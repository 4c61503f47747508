"""Play a scenario's steps on time through a driver, and record what happens."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from sledge.control import Policy
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import SledgeError
from sledge.esp import Algorithm
from sledge.replay import clocks
from sledge.replay.commands import Commands
from sledge.replay.drivers import Driver
from sledge.replay.drivers.hosts import HostDriver
from sledge.replay.recording.recorder import Recorder, describe_error
from sledge.replay.recording.run_folder import Run, TimelineEntry, read_run
from sledge.replay.report.page import write_report
from sledge.replay.scenario import Scenario
from sledge.replay.script import Script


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
    driver = HostDriver(scenario, mock, Policy(algorithm, epsilon), progress)
    return play(scenario, driver, Path(out), report, progress)


def play(
    scenario: Scenario | Script, driver: Driver, out: Path, report: bool, progress: Progress | None
) -> Run:
    """What `replay` does, with any driver."""
    tell = progress or (lambda _: None)
    is_virtual = driver.mock is not None
    interval = scenario.sample_every or clocks.default_interval(scenario.duration, is_virtual)
    recorder = Recorder(out, scenario.inputs)
    with driver.opened(recorder.add_log) as testbed:
        recorder.begin(
            title=scenario.title,
            parameters=scenario.parameters,
            duration=scenario.duration,
            sample_every=interval,
            **testbed,
        )
        player = _ScenarioPlayer(scenario, driver, recorder, tell)
        errors: list[BaseException] = []
        steps = partial(player.play, interval)
        for stage in (steps, player.commands.stop, player.clean_up, player.fetch_results):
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
        self, scenario: Scenario | Script, driver: Driver, recorder: Recorder, tell: Progress
    ) -> None:
        self.commands = Commands(driver, recorder)
        self._plan: dict[str, Any] = {}
        self._scenario = scenario
        self._driver = driver
        self._recorder = recorder
        self._tell = tell

    def play(self, interval: float) -> None:
        steps, mock = self._scenario.steps, self._driver.mock
        if (warm_up := self._scenario.warm_up) is not None:
            self._tell("warming up")
            self._enforce(0, lambda: 0)
            time.sleep(0 if mock else warm_up)
        with clocks.start(mock, self._sample, interval, [step.at for step in steps]) as clock:
            for index, step in enumerate(steps):
                clock.wait_until(step.at)
                if warm_up is None or index > 0:
                    self._enforce(index, clock.now)
                self.commands.start(index, step, self._plan["slices"], clock.now)
            self._tell(f"recording until {self._scenario.duration:g} s")
            clock.wait_until(self._scenario.duration)
            self.commands.await_latest(clock.now())

    def clean_up(self) -> None:
        self._tell("cleaning up")
        self._driver.clean_up()

    def fetch_results(self) -> None:
        """Copy the slices' results. Call it after they have stopped, so the files are complete."""
        failures = []
        for name, copy in self._driver.results().items():
            self._tell(f"fetching the results of {name}")
            try:
                self._recorder.add_results(name, copy)
            except SledgeError as error:
                failures.append(f"The results of {name} were not all fetched:\n{error}")
        if failures:
            raise SledgeError("\n".join(failures))

    def _enforce(self, index: int, now: Callable[[], float]) -> None:
        step, began = self._scenario.steps[index], now()
        self._tell(f"{step.at:g} s: {'; '.join(step.events)}")
        try:
            plan = self._driver.enforce(index) if step.decides else self._plan | {"changes": ()}
        except SledgeError as error:
            raise SledgeError(f"The event at {step.at:g} s failed:\n{error}") from error
        self._plan = plan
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
        if (taken := self._driver.sample(timeout)) and taken.age <= at:
            self._recorder.add_samples(at - taken.age, taken.samples)


def _combined(errors: list[BaseException], footer: str) -> BaseException:
    """One exception that describes all the errors. An interrupt or a bug keeps its kind."""
    lead = next((each for each in errors if not isinstance(each, SledgeError)), None)
    if lead is None:
        return SledgeError("\n".join([*map(describe_error, errors), footer]))
    others = (describe_error(each) for each in errors if each is not lead)
    lead.add_note("\n".join([*others, footer]))
    return lead
