"""Play a scenario on a testbed's own hosts, with the same admission and enforcement as `apply`."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

from sledge.control import Controller, Policy, served
from sledge.control.access.commands import CommandResult, Writable
from sledge.control.discovery.observation import virtual_radios
from sledge.control.executor import Progress
from sledge.control.mock_lab import MockLab
from sledge.errors import SledgeError
from sledge.hosts import Container, Unit
from sledge.replay.drivers import CopyResults, KeepLog, Round
from sledge.replay.scenario import Scenario, Step
from sledge.replay.script import StepCommand
from sledge.telemetry import Sampler, samples
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


class HostDriver:
    """An operator's `Driver`. It holds the testbed's lock while it is open."""

    def __init__(
        self, scenario: Scenario, mock: MockLab | None, policy: Policy, progress: Progress | None
    ) -> None:
        self.mock = mock
        self._scenario = scenario
        self._policy = policy
        # Report each step of an apply only on real hosts, where steps take noticeable time.
        self._progress = None if mock else progress
        self._wanted = scenario.testbed
        self._with_results: dict[str, Testbed] = {}

    def identity(self) -> Mapping[str, str]:
        return {
            "hosts": "mock" if self.mock else "real",
            "testbed": self._scenario.testbed.name,
            "algorithm": self._policy.algorithm,
            "epsilon": f"{self._policy.epsilon:g}",
        }

    def check(self) -> None:
        """Does nothing, since `load_scenario` has checked everything."""

    def end_leftovers(self, started: datetime) -> None:
        own = {name for step in self._scenario.steps for name in step.testbed.slices}
        with Controller(self.mock, progress=self._progress, hold="replay") as control:
            units = self._claim(control)
            if units and own.issuperset(_slices_of(units)):
                log.warning("ending %s, left by a killed run", ", ".join(_slices_of(units)))
                control.destroy(self._scenario.testbed)

    @contextmanager
    def opened(self, keep_log: KeepLog) -> Iterator[Mapping[str, Any]]:
        """Lock the testbed. Refuses one that carries slices."""
        testbed, first = self._scenario.testbed, self._scenario.steps[0]
        self._control = Controller(
            self.mock,
            progress=self._progress,
            hold="replay",
            on_stop=lambda unit, text: keep_log(unit.id, text),
        )
        self._sampler = Sampler(self._control, lambda: self._wanted)
        with self._control:
            if units := self._claim(self._control):
                names = ", ".join(_slices_of(units) or [units[0].name])
                raise SledgeError(
                    f"{testbed.name} is carrying {names}, which a replay would stop. "
                    f"Nothing was changed. Run `sledge-ctl destroy {testbed.path}` first"
                )
            # Plan once now, so that the solver is loaded before the clock starts.
            self._control.plan(first.testbed, self._policy_of(first))
            yield {
                "testbed": testbed.name,
                "simulated": self._control.simulated,
                "algorithm": self._policy.algorithm,
                "epsilon": self._policy.epsilon,
                "virtual_radios": virtual_radios(testbed),
            }

    def enforce(self, index: int) -> dict[str, Any]:
        step = self._scenario.steps[index]
        self._wanted = step.testbed
        plan = self._control.apply(step.testbed, self._policy_of(step))
        for change in plan.changes:
            if isinstance(change.new, Container) and change.new.results:
                self._with_results[change.new.shares[0].slice] = step.testbed
        return plan.to_dict()

    def poll(self) -> None:
        """Nobody else can change an allocation while the run holds the lock."""

    def sample(self, timeout: float | None) -> Round:
        self._sampler.refresh(timeout)
        return Round([*samples(self._sampler.snapshot())])

    def exec(
        self,
        index: int,
        command: StepCommand,
        env: Mapping[str, str],
        stdout: Writable,
        stderr: Writable,
        stop: threading.Event,
    ) -> CommandResult:
        return self._control.exec(
            self._scenario.steps[index].testbed,
            command.target,
            command.words,
            stdout=stdout,
            stderr=stderr,
            timeout=command.timeout,
            stop=stop,
            env=env,
        )

    def clean_up(self) -> None:
        try:
            self._control.destroy(self._scenario.testbed)
        except BaseException as error:
            path = self._scenario.testbed.path
            error.add_note(f"Cleaning up did not finish. Run `sledge-ctl destroy {path}`.")
            raise

    def results(self) -> Mapping[str, CopyResults]:
        return {
            name: partial(self._control.results, testbed, name)
            for name, testbed in self._with_results.items()
        }

    def _claim(self, control: Controller) -> list[Unit]:
        return control.claim(self._scenario.testbed, self._scenario.steps[0].without)

    def _policy_of(self, step: Step) -> Policy:
        return replace(self._policy, without=step.without)


def _slices_of(units: list[Unit]) -> list[str]:
    return sorted({name for names in served(units).values() for name in names})
