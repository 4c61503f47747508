"""One decision, enforced in such a way that no slice and no edit can hold up the others.

An apply is all or nothing. When one fails, whatever is to blame is left out and it is made again:
a slice that does not run is set aside, while a change to what runs is refused.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from sledge.control import ApplyError, Controller, Plan, Policy, machines
from sledge.errors import InputError
from sledge.server.reconcile.backoff import Backoff
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.storage.models import Explanation, SliceRequest, SliceStatus
from sledge.server.tenancy.limits import TenantLimits
from sledge.testbed import Testbed

_DISRUPTIVE_TRIES = 3
"""After so many failures, a slice is tried only where it disturbs no other."""
_KEPT = "It runs on as before"


@dataclass
class StartFailures:
    """The slices that could not be started, and when each is tried again."""

    backoff: Backoff[str]
    reasons: dict[str, Explanation] = field(default_factory=dict)

    def record_failure(self, name: str, why: Explanation) -> None:
        self.backoff.record_failure(name, time.monotonic())
        self.reasons[name] = why

    def reset(self, names: Iterable[str]) -> None:
        for name in names:
            self.backoff.reset(name)
            self.reasons.pop(name, None)


@dataclass
class ReconcileRound:
    """One decision. After `enforce`, its fields tell what came of each request and the edit."""

    controller: Controller
    policy: Policy
    health: HealthSnapshot
    failures: StartFailures
    before: Mapping[str, SliceStatus]
    limits_in_force: TenantLimits
    limits: TenantLimits
    """Those of an edit of the file, or else `limits_in_force`."""
    requests: dict[str, SliceRequest]
    aside: set[str] = field(default_factory=set)
    refusals: dict[str, Explanation] = field(default_factory=dict)
    edit_error: str | None = None
    errors: list[str] = field(default_factory=list)

    def enforce(self) -> Plan:
        """Raises SledgeError if nothing that can be left out is to blame."""
        self.aside = set(self.failures.reasons)
        self._guard_pins()
        self._choose_retries()
        while True:
            try:
                return self.controller.apply(self.wanted(), self._policy())
            except ApplyError as error:
                if not self._blame(error):
                    raise
                self.errors.append(str(error))
            except InputError as error:
                if not self._unpin_unacknowledged(error):
                    raise

    def tenants_requests(self) -> list[SliceRequest]:
        """Without those whose names the file has taken."""
        return [r for r in self.requests.values() if r.name not in self.limits.testbed.slices]

    def asked(self) -> Testbed:
        """The testbed with the file's slices and the requests that are allowed."""
        testbed = self.limits.testbed
        allowed, _ = self.limits.partition(self.tenants_requests())
        return replace(testbed, slices={**testbed.slices, **allowed})

    def wanted(self) -> Testbed:
        asked = self.asked()
        return replace(asked, slices={n: s for n, s in asked.slices.items() if n not in self.aside})

    def _policy(self) -> Policy:
        known = machines(self.limits.testbed)
        return replace(self.policy, without=self.health.lost.intersection(known))

    def _guard_pins(self) -> None:
        """Refuse the edit, and each change, for which a non-preemptible slice would have to go."""
        slices = self.wanted().slices
        changes = {n: self.requests[n] for n in self._changed(slices) if not slices[n].preemptible}
        self.requests |= {name: self._as_running(name) for name in changes}
        if self.limits is not self.limits_in_force and (why := self._broken_pin()):
            self._refuse_edit(why)
        for name, change in changes.items():
            self.requests[name] = change
            if why := self._broken_pin():
                reason = f"it is not preemptible, and what it now asks for does not fit. {_KEPT}"
                self._refuse(name, Explanation(reason, why))

    def _broken_pin(self) -> str | None:
        wanted = self.wanted()
        if all(each.preemptible for each in wanted.slices.values()):
            return None
        try:
            plan = self.controller.plan(wanted, self._policy())
        except InputError as error:
            return str(error)
        # The controller lets one go wherever its cluster has lost a node, even another's.
        for name, result in plan.slices.items():
            if result.evicted and not wanted.slices[name].preemptible and self._is_intact(name):
                return f"{name} is running and not preemptible, but no longer fits: {result.reason}"
        return None

    def _choose_retries(self) -> None:
        backoff = self.failures.backoff
        for name in sorted(self.aside - backoff.waiting(time.monotonic())):
            self.aside.remove(name)
            if backoff.count(name) >= _DISRUPTIVE_TRIES and self._disturbs_others():
                self._set_aside([name], self.failures.reasons[name])

    def _disturbs_others(self) -> bool:
        plan = self.controller.plan(self.wanted(), self._policy())
        return any(
            self._runs(name) and result.allocation != self.before[name].allocation
            for name, result in plan.slices.items()
        )

    def _blame(self, error: ApplyError) -> bool:
        """Leave out the likeliest cause of a failure, and tell whether there was one."""
        assert error.plan
        failed = {unit.id for unit in error.failed}
        if any(c.action == "stop" and c.unit.id in failed for c in error.plan.changes):
            return False
        nodes = sorted({unit.node for unit in failed})
        for node in nodes:  # this raises if the host has gone, which is no slice's fault
            self.controller.sample(self.limits.testbed, node, patient=False)

        slices = self.wanted().slices
        victims = error.slices & slices.keys()
        clusters = {cluster for name in victims for cluster in slices[name].demand}
        # A running slice may have failed only because it was moved to make room for one of these.
        neighbours = [n for n in error.plan.solution.admitted if clusters & {*slices[n].demand}]
        was_broken = bool(failed & self.health.broken)
        cause = f"could not be started on {', '.join(nodes)}"
        why = Explanation(f"it {cause}, and will be tried again", str(error))
        for suspects in [victims] if was_broken else [victims, neighbours]:
            if newcomers := [name for name in suspects if not self._runs(name)]:
                self._set_aside(newcomers, why)
                return True
            if changed := self._changed(suspects):
                for name in changed:
                    self._refuse(name, Explanation(f"the change {cause}. {_KEPT}", str(error)))
                return True
        if self.limits is not self.limits_in_force and not was_broken:
            self._refuse_edit(str(error))
            return True
        self._set_aside(victims, why)
        return bool(victims)

    def _unpin_unacknowledged(self, error: InputError) -> bool:
        """A kill just after a start leaves a pinned request with no version to go back to."""
        named = {str(mistake.path[-1]) for mistake in error.mistakes if mistake.path}
        names = [
            name for name in (named & self.requests.keys()) - self.aside if not self._runs(name)
        ]
        self._set_aside(names, Explanation("what it now asks for does not fit", str(error)))
        return bool(names)

    def _set_aside(self, names: Collection[str], why: Explanation) -> None:
        self.aside.update(names)
        for name in names:
            self.failures.record_failure(name, why)

    def _refuse(self, name: str, why: Explanation) -> None:
        self.requests[name] = self._as_running(name)
        self.refusals[name] = why

    def _refuse_edit(self, why: str) -> None:
        self.limits, self.edit_error = self.limits_in_force, why

    def _runs(self, name: str) -> bool:
        return name in self.before and self.before[name].admitted

    def _is_intact(self, name: str) -> bool:
        return self._runs(name) and self.health.lost.isdisjoint(self.before[name].allocation)

    def _changed(self, names: Collection[str]) -> list[str]:
        """Those of these slices that run as one version of a request, and now have another."""
        return [
            request.name
            for request in self.tenants_requests()
            if request.name in names
            and self._runs(request.name)
            and (status := self.before[request.name]).is_of(request)
            and status.request != request.keys
        ]

    def _as_running(self, name: str) -> SliceRequest:
        status = self.before[name]
        return SliceRequest(name, status.tenant, status.request, status.expires_at)
