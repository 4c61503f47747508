"""Turn a scenario's steps into a tenant's requests, and have the server check them beforehand."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from sledge.client import Client
from sledge.client.errors import RequestError, TokenError
from sledge.errors import Mistake, suggest
from sledge.loading.tenant_keys import brings_own_program, service_of
from sledge.replay.script import Script, ScriptStep, Submission
from sledge.server.api.experiment_schemas import Allowed, Checked
from sledge.server.api.schemas import TenantInfo
from sledge.server.usage.totals import hours_of

Batch = list[Submission]
"""What one call asks for: members of one group, or a single slice."""

_GRACE_SECONDS = 15
"""How long a slice outlasts its time in the scenario, if nobody ends it."""
_START_SECONDS = 300
"""The time that slices get to start in, before a warm-up."""

_RUNS_OWN_KEYS = {
    **dict.fromkeys(("start", "end", "duration"), "The events say when a slice runs"),
    "if_it_fits": "A slice that does not fit waits",
    "within": "Name the booking with --in",
}


class ScenarioRequests:
    """The requests that play one scenario as one tenant."""

    def __init__(self, script: Script, client: Client, within: str | None) -> None:
        self._script = script
        self._client = client
        self._within = within
        self.allowed: dict[Submission, Allowed] = {}
        """What the server has made of each request, once they are checked."""

    @cached_property
    def tenant(self) -> TenantInfo:
        return self._client.me()

    @cached_property
    def names(self) -> set[str]:
        return {each.name for each in self._script.submissions}

    @property
    def longest(self) -> float:
        """The seconds after a run's start by which all of its slices have ended by themselves."""
        return self._seconds(0, self._script.duration) + sum(self.spares(0))

    def check(self) -> None:
        """Raise an InputError, with lines of the file, unless the tenant may play every step."""
        self._script.document.refuse(self._own_mistakes())
        for index, step in enumerate(self._script.steps):
            if not (new := self.submitted(index)):
                continue
            spare = self.spares(index)[0]
            bodies = {name: self.body(each, step.at, spare) for name, each in step.requests.items()}
            slices = {each.name: bodies.pop(each.name) for each in new}
            others = dict.fromkeys(self.names - slices.keys()) | bodies
            try:
                answer = self._client.call("POST", "check", {"slices": slices, "assuming": others})
            except TokenError:
                raise
            except RequestError as error:
                self._script.document.refuse(_placed(each, step) for each in error.mistakes)
            allowed = Checked(**answer).slices
            self.allowed |= {each: allowed[each.name] for each in new}
        self._script.document.refuse(self._over_budget())

    def submitted(self, index: int) -> list[Submission]:
        before = self.before(index)
        now = self._script.steps[index].requests.values()
        return [each for each in now if each != before.get(each.name)]

    def before(self, index: int) -> Mapping[str, Submission]:
        """The requests that stand when this step begins."""
        return self._script.steps[index - 1].requests if index else {}

    def waves(self, index: int) -> Iterator[list[Batch]]:
        """A step's calls, in lists that can be made at once.

        Slices that shrink go first, so that the tenant's total is never over its limit in between.
        A slice goes after the one that it is `beside`.
        """
        by_tie: dict[object, Batch] = {}
        for each in self.submitted(index):
            by_tie.setdefault(each.keys.get("group") or each, []).append(each)
        unsent = [*by_tie.values()]
        while unsent:
            ready = [batch for batch in unsent if not _follows(batch, unsent)] or unsent
            wave = [batch for batch in ready if self._shrinks(batch, index)] or ready
            yield wave
            unsent = [batch for batch in unsent if batch not in wave]

    def spares(self, index: int) -> tuple[float, ...]:
        """How much longer than needed a step's requests last, each time that they are sent.

        Before a warm-up they are sent twice, since the run's end is known only once they run.
        """
        warms_up = index == 0 and self._script.warm_up is not None
        return (_START_SECONDS, _GRACE_SECONDS) if warms_up else (_GRACE_SECONDS,)

    def body(self, asked: Submission, at: float, spare: float) -> dict[str, Any]:
        """A request to send at that time. It lasts `spare` seconds longer than it is needed."""
        return {
            "preemptible": True,  # if left out, the server would keep an earlier request's
            **{key: value for key, value in asked.keys.items() if value is not None},
            **({"within": self._within} if self._within else {}),
            "duration": f"{self._duration(asked, at, spare):.3f}s",
        }

    def _duration(self, asked: Submission, at: float, spare: float) -> float:
        steps = self._script.steps
        gone = (step.at for step in steps if step.at > at and asked.name not in step.requests)
        needed = self._seconds(at, next(gone, self._script.duration))
        return max(needed, min(needed + spare, self.tenant.max_duration or math.inf))

    def _seconds(self, start: float, end: float) -> float:
        """The time between two moments of the scenario, with any warm-up."""
        return end - start + (0 if start else self._script.warm_up or 0)

    def _over_budget(self) -> Iterator[Mistake]:
        """The server checks a step against what is left now, which the steps before it reduce."""
        steps = self._script.steps
        ends = [*(step.at for step in steps[1:]), self._script.duration]
        for service, budget in self.tenant.budgets.items() if not self._within else ():
            used = 0.0
            for index, (step, end) in enumerate(zip(steps, ends, strict=True)):
                own = [each for each in step.requests.values() if service_of(each.keys) == service]
                spare = self.spares(index)[0]
                asked = sum(self._amount(e) * self._duration(e, step.at, spare) for e in own)
                if (hours := (used + asked) / hours_of(service)[1]) > budget.left and own:
                    yield Mistake(
                        step.path,
                        f"brings the run to {hours:.3g} {budget.unit} of {service}, and your "
                        f"budget has {budget.left:g} left",
                    )
                    break
                used += sum(map(self._amount, own)) * self._seconds(step.at, end)

    def _shrinks(self, batch: Batch, index: int) -> bool:
        before = self.before(index)
        return any(
            self._amount(each) < self._amount(before[each.name])
            or service_of(each.keys) != service_of(before[each.name].keys)
            for each in batch
            if each.name in before
        )

    def _amount(self, asked: Submission) -> float:
        return sum(self.allowed[asked].demand.values())

    def _own_mistakes(self) -> Iterator[Mistake]:
        """The mistakes that the server would not see, since no request shows them."""
        for path in self._script.outages:
            cause = "is for the operator alone. A tenant cannot take nodes out of service"
            yield Mistake(path[:-1], cause)
        for each in self._script.submissions:
            path = (*each.path, each.name)
            if not isinstance(each.keys, dict):
                yield Mistake(path, "should be a mapping of keys to values")
                continue
            for key, why in _RUNS_OWN_KEYS.items():
                if each.keys.get(key) is not None:
                    yield Mistake((*path, key), f"cannot be played through a server. {why}")
        for step in self._script.steps:
            for command in step.commands:
                if refusal := _why_no_command(command.target.partition("@")[0], step):
                    yield Mistake((*command.path, "target"), refusal)


def _why_no_command(target: str, step: ScriptStep) -> str | None:
    if not (asked := step.requests.get(target)):
        return (
            f'"{target}" is none of the scenario\'s slices at {step.at:g} s, and only the operator '
            f"may run commands elsewhere.{suggest(target, step.requests)}"
        )
    if isinstance(asked.keys, dict) and not brings_own_program(asked.keys):
        return f"{target} takes no commands from a tenant, since it does not run your own image"
    return None


def _follows(batch: Batch, unsent: list[Batch]) -> bool:
    leaders = [each.keys.get("beside") for each in batch]
    return any(each.name in leaders for other in unsent if other is not batch for each in other)


def _placed(mistake: Mistake, step: ScriptStep) -> Mistake:
    """Turn the server's `name.key: cause` into a mistake at that key of the scenario."""
    where, _, cause = mistake.cause.partition(": ")
    for name in sorted(step.requests, key=len, reverse=True):
        if where == name or where.startswith(f"{name}."):
            keys = where.removeprefix(name).split(".")[1:]
            return Mistake((*step.requests[name].path, name, *keys), cause)
    return Mistake(step.path, mistake.cause)
