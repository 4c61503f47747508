"""Play a scenario's steps on time through a driver, and record what happens."""

import time
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sledge.control import Policy
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import InputError, SledgeError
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

if TYPE_CHECKING:
    from sledge.client import Client

_POLL_SECONDS = 1


def replay(
    scenario: Scenario | Script,
    out: str | Path,
    mock: MockLab | None = None,
    *,
    report: bool = True,
    progress: Progress | None = None,
    algorithm: Algorithm = "o-esp",
    epsilon: float = 0.1,
    server: "Client | None" = None,
    within: str | None = None,
) -> Run:
    """Play, record, clean up and report. An error or an interrupt is raised after all of those.

    With `server`, it plays what `load_script` gives as that client's tenant, and with `within`,
    inside one of the tenant's bookings.
    """
    driver = new_driver(scenario, mock, Policy(algorithm, epsilon), server, within, progress)
    return play(scenario, driver, Path(out), report, progress)


def new_driver(
    scenario: Scenario | Script,
    mock: MockLab | None,
    policy: Policy,
    server: "Client | None",
    within: str | None,
    progress: Progress | None,
) -> Driver:
    if server is None:
        if within:
            raise InputError("only a replay through a server can be played in a booking")
        if not isinstance(scenario, Scenario):
            raise InputError("a replay without a server needs what `load_scenario` gives")
        return HostDriver(scenario, mock, policy, progress)
    if mock or policy != Policy():
        raise InputError(
            "a server has its own hosts and algorithm, and a replay cannot choose them"
        )
    if not isinstance(scenario, Script):
        raise InputError("a replay through a server needs what `load_script` gives")
    from sledge.replay.drivers.server import ServerDriver  # the client is slow to import

    return ServerDriver(scenario, server, within, progress)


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
                self._wait_until(step.at, clock)
                if warm_up is None or index > 0:
                    self._enforce(index, clock.now)
                self.commands.start(index, step, self._plan["slices"], clock.now)
            self._tell(f"recording until {self._scenario.duration:g} s")
            self._wait_until(self._scenario.duration, clock)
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
        self._record(plan, step.at, began, now(), step.events, step.without)

    def _wait_until(self, moment: float, clock: clocks.Clock) -> None:
        """Wait, and meanwhile record what others do to the run's slices, such as outbid them."""
        while (soon := clock.now() + _POLL_SECONDS) < moment and not self._driver.mock:
            clock.wait_until(soon)
            if plan := self._driver.poll():
                at = min(round(clock.now(), 3), moment)
                self._record(plan, at, at, at, ("changed by the server",))
        clock.wait_until(moment)

    def _record(
        self,
        plan: dict[str, Any],
        at: float,
        began: float,
        ended: float,
        events: tuple[str, ...],
        without: Collection[str] = (),
    ) -> None:
        self._plan = plan
        entry = TimelineEntry(
            at=int(at) if at.is_integer() else at,
            late=round(ended - at, 3),
            queued=round(began - at, 3),
            events=events,
            out_of_service=tuple(sorted(without)),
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
