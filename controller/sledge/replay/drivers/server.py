"""Play a scenario as one tenant of a served testbed, through its API."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from sledge.client import Client
from sledge.client.errors import NotFoundError
from sledge.client.statuses import as_status, sentence
from sledge.control import CopiedResults, SliceResult
from sledge.control.access.commands import CommandResult, Writable
from sledge.control.executor import Progress
from sledge.errors import SledgeError
from sledge.hosts import in_background
from sledge.replay.drivers import CopyResults, KeepLog, Round
from sledge.replay.drivers.booking import seconds_until
from sledge.replay.drivers.requests import Batch, ScenarioRequests
from sledge.replay.script import Script, StepCommand, Submission
from sledge.server.api.experiment_schemas import Samples
from sledge.server.storage.models import SliceStatus
from sledge.services import Metric, Sample
from sledge.testbed import times

Item = TypeVar("Item")

_LOG_LINES = 1000
_LIVE_KEYS = frozenset({"demand", "value"})
"""A change of only these keys restarts no program."""
_POLL_SECONDS = 10

log = logging.getLogger(__name__)


class ServerDriver:
    """A tenant's `Driver`. Each slice is asked for with an end, so a killed run leaves none."""

    mock = None

    def __init__(
        self, script: Script, client: Client, within: str | None, progress: Progress | None
    ) -> None:
        self._script = script
        self._client = client
        self._within = within
        self._tell = progress or (lambda _: None)
        self._requests = ScenarioRequests(script, client, within)
        self._standing: dict[str, Submission] = {}
        """The requests that have been sent, or are about to be, and are not yet ended."""
        self._with_results: dict[str, None] = {}
        self._calls: list[Future[None]] = []
        self._slices: dict[str, SliceResult] = {}
        self._round: float | None = None

    def identity(self) -> Mapping[str, str]:
        me = self._requests.tenant
        hosts = "mock" if me.simulated else "real"
        return {"hosts": hosts, "testbed": me.testbed, "tenant": me.tenant}

    def check(self) -> None:
        self._booking_wait()
        self._requests.check()

    def end_leftovers(self, started: datetime) -> None:
        # Once those have expired, a slice with one of their names is a new one.
        age = (datetime.now(UTC) - started).total_seconds()
        names = sorted(self._requests.names.intersection(self._rented()))
        if names and age < self._requests.longest:
            log.warning("ending %s, left by a killed run", ", ".join(names))
            self._at_once(self._withdraw, names)

    @contextmanager
    def opened(self, keep_log: KeepLog) -> Iterator[Mapping[str, Any]]:
        """Check the scenario, and wait for the booking. Refuses to replace the tenant's slices."""
        self._keep_log, me = keep_log, self._requests.tenant
        self._refuse_own_slices()
        self.check()
        while (seconds := self._booking_wait()) > 0:
            self._tell(f"waiting {times.show_span(round(seconds))} for {self._within} to begin")
            time.sleep(min(seconds, max(_POLL_SECONDS, seconds / 10)))
            self._refuse_own_slices()
        yield {
            "testbed": me.testbed,
            "simulated": me.simulated,
            "virtual_radios": Samples(**self._client.call("GET", "samples")).virtual_radios,
            "algorithm": "the server",
            "server": self._client.url,
            "tenant": me.tenant,
            "within": self._within,
        }

    def enforce(self, index: int) -> dict[str, Any]:
        step = self._script.steps[index]
        gone = [name for name in self._standing if name not in step.requests]
        restarted = [each.name for each in self._requests.submitted(index) if self._restarts(each)]
        self._fetch_logs([*gone, *restarted])
        self._at_once(self._end, gone)
        for spare in self._requests.spares(index):
            for wave in self._requests.waves(index):
                self._standing |= {each.name: each for batch in wave for each in batch}
                self._at_once(partial(self._send, step.at, spare), wave)
        return self._decision()

    def poll(self) -> dict[str, Any] | None:
        decision = self._decision()
        # Not in `enforce`: if a step is late, a slice that the next withdraws may have expired.
        if lost := [name for name in self._standing if name not in self._slices]:
            raise SledgeError(
                f"the server no longer has {', '.join(lost)}. Someone has ended it, or it has "
                "expired while the run was held up"
            )
        return decision if decision["changes"] else None

    def sample(self, timeout: float | None) -> Round | None:
        asked_at = time.monotonic()
        latest = Samples(**self._client.call("GET", "samples"))
        if latest.round == self._round:
            return None
        self._round = latest.round
        own = (each for each in latest.samples if each.labels["slice"] in self._requests.names)
        samples = [Sample(Metric(each.metric, ""), each.labels, each.value) for each in own]
        return Round(samples, latest.age - (time.monotonic() - asked_at))

    def exec(
        self,
        index: int,
        command: StepCommand,
        env: Mapping[str, str],
        stdout: Writable,
        stderr: Writable,
        stop: threading.Event,
    ) -> CommandResult:
        return self._client.exec(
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
            self._fetch_logs([*self._standing])
            # After an interrupt, a request may still be on its way, and arrive after its DELETE.
            if under_way := [call for call in self._calls if not call.done()]:
                self._at_once(self._withdraw, [*self._standing])
                wait(under_way)
            self._at_once(self._end, [*self._standing])
        except BaseException as error:
            names = " ".join(self._standing)
            error.add_note(
                "Cleaning up did not finish. The slices end by themselves soon after the scenario "
                f"would have, or with `sledge-ctl end {self._client.url} {names}`."
            )
            raise

    def results(self) -> Mapping[str, CopyResults]:
        return {name: partial(self._copy_results, name) for name in self._with_results}

    def _send(self, at: float, spare: float, batch: Batch) -> None:
        bodies = {each.name: self._requests.body(each, at, spare) for each in batch}
        if group := batch[0].keys.get("group"):
            answers = self._client.request_group(group, bodies)
        else:
            answers = {name: self._client.request(name, body) for name, body in bodies.items()}
        for name, answer in answers.items():
            service = self._requests.tenant.services.get(answer.service)
            if service and service.results:
                self._with_results[name] = None
        failed = (each for each in answers.values() if each.state in ("failed", "invalid"))
        if reasons := "\n".join(map(sentence, failed)):
            raise SledgeError(reasons)

    def _restarts(self, asked: Submission) -> bool:
        """Whether this replaces a request in a way that may restart its programs."""
        old = self._standing.get(asked.name)
        keys = (old.keys.keys() | asked.keys.keys()) - _LIVE_KEYS if old else ()
        return any(old and old.keys.get(key) != asked.keys.get(key) for key in keys)

    def _withdraw(self, name: str) -> None:
        with suppress(NotFoundError):  # its request was refused
            self._client.end(name)

    def _end(self, name: str) -> None:
        self._withdraw(name)
        self._standing.pop(name, None)

    def _at_once(self, call: Callable[[Item], None], items: Iterable[Item]) -> None:
        """Make calls side by side, so that the server can decide and enforce them together."""
        calls = [in_background(call, item) for item in items]
        self._calls += calls
        wait(calls)
        for each in calls:
            each.result()

    def _fetch_logs(self, names: Iterable[str]) -> None:
        """Keep the logs of slices that are about to stop. A failure must not keep them running."""
        for name in names:
            try:
                for unit, text in self._client.logs(name, _LOG_LINES).items():
                    self._keep_log(unit, text)
            except NotFoundError:
                continue
            except SledgeError as error:
                log.warning("the logs of %s were not fetched: %s", name, error)
                return

    def _copy_results(self, name: str, folder: Path) -> Mapping[str, CopiedResults]:
        try:
            return self._client.results(name, folder)
        except NotFoundError:  # it never ran, or it keeps none
            return {}

    def _decision(self) -> dict[str, Any]:
        """What the run's slices hold now, as in a plan, with the changes since the last call."""
        me, before = self._requests.tenant, self._slices
        found = as_status(self._client.slices(), me.simulated).slices
        self._slices = {name: found[name] for name in self._standing if name in found}
        admitted = (self._standing[name] for name, each in self._slices.items() if each.admitted)
        return {
            "simulated": me.simulated,
            "value": sum(self._requests.allowed[asked].value for asked in admitted),
            "slices": {name: each.to_dict() for name, each in self._slices.items()},
            "changes": [*_changes(before, self._slices)],
        }

    def _booking_wait(self) -> float:
        length = (self._script.warm_up or 0) + self._script.duration
        return seconds_until(self._client, self._within, length) if self._within else 0

    def _refuse_own_slices(self) -> None:
        """Refuse a scenario that has the name or the group of one of the tenant's slices."""
        asked = (each.keys for each in self._script.submissions if isinstance(each.keys, dict))
        groups = [keys["group"] for keys in asked if keys.get("group")]
        if names := [
            name
            for name, held in self._rented().items()
            if name in self._requests.names or held.request.get("group") in groups
        ]:
            raise SledgeError(
                f"you already have {', '.join(names)}, which this scenario would change. Nothing "
                f"was changed. Use other names, or run `sledge-ctl end {self._client.url} "
                f"{' '.join(names)}` first"
            )

    def _rented(self) -> dict[str, SliceStatus]:
        """The tenant's own requests. An operator's token sees everyone's."""
        own = self._requests.tenant.tenant, "api"
        return {n: s for n, s in self._client.slices().items() if (s.tenant, s.source) == own}


def _changes(
    before: Mapping[str, SliceResult], after: Mapping[str, SliceResult]
) -> Iterator[dict[str, str]]:
    """The differences in allocation. They name a slice, since a tenant sees no changes of units."""
    old, new = (
        {
            (node, name): amount
            for name, s in slices.items()
            for node, amount in s.allocation.items()
        }
        for slices in (before, after)
    )
    for place in old | new:
        if old.get(place) != new.get(place):
            action = "start" if place not in old else "stop" if place not in new else "update"
            yield {"node": place[0], "slice": place[1], "action": action}
