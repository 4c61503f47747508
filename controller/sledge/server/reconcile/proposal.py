"""What one decision asks of the controller, as failures gradually narrow it down."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

from sledge.control import Policy, machines, served
from sledge.server.reconcile.holds import Holds
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.reconcile.retries import StartFailures
from sledge.server.storage.models import Explanation, SliceRequest, SliceStatus
from sledge.server.tenancy.limits import TenantLimits
from sledge.testbed import Slice, Testbed


@dataclass(frozen=True)
class Refusal:
    """Why a version of a request is not kept. The earlier version stays, if there is one."""

    why: Explanation
    instead: Mapping[str, Any] = field(default_factory=dict)
    """JSON fields that tell the tenant what could be had."""


@dataclass
class RoundProposal:
    """The file and the requests, less what is held, set aside or refused.

    After a round, its fields tell what came of each request and of the edit.
    """

    policy: Policy
    health: HealthSnapshot
    holds: Holds
    failures: StartFailures
    before: Mapping[str, SliceStatus]
    running: Mapping[str, Slice]
    """The slices that should be running, each as it was last enforced."""
    limits_in_force: TenantLimits
    limits: TenantLimits
    """Those of an edit of the file, or else `limits_in_force`."""
    requests: dict[str, SliceRequest]
    aside: set[str] = field(default_factory=set)
    unplannable: set[str] = field(default_factory=set)
    """Those of `aside` that make planning raise."""
    refusals: dict[str, Refusal] = field(default_factory=dict)
    edit_error: str | None = None
    edit_postponed: bool = False

    @property
    def has_edit(self) -> bool:
        return self.limits is not self.limits_in_force

    def tenants_requests(self) -> list[SliceRequest]:
        """The requests, except those whose names the file has taken."""
        return [r for r in self.requests.values() if r.name not in self.limits.testbed.slices]

    def asked(self) -> Testbed:
        """The testbed with the file's slices and the requests that are allowed."""
        testbed = self.limits.testbed
        allowed, _ = self.limits.partition(self.tenants_requests())
        rentals = {name: self.limits.record(self.requests[name]) for name in allowed}
        return replace(testbed, slices={**testbed.slices, **allowed}, rentals=rentals)

    def deferred(self) -> dict[str, Explanation]:
        """The held slices for which this round decides nothing, with the reasons."""
        asked = self.asked().slices
        return {
            name: why
            for name, why in self.holds.slices.items()
            if name not in self.holds.pinned or asked.get(name) != self.running[name]
        }

    def wanted(self) -> Testbed:
        asked = self.asked()
        left_out = self.aside.union(self.holds.slices) - self._failed_bookings(asked)
        slices = {name: each for name, each in asked.slices.items() if name not in left_out}
        on_hosts = {share.slice for unit in self.health.units for share in unit.shares}
        for name in slices.keys() & self.before.keys() & on_hosts:
            # A node that returns may bring back units of a slice that has since lost its place.
            if not (self.runs(name) or slices[name].preemptible):
                slices[name] = slices[name].model_copy(update={"preemptible": True})
        for name in self.holds.pinned:
            slices[name] = self.running[name]
        return replace(asked, slices=slices)

    def _failed_bookings(self, asked: Testbed) -> set[str]:
        """The bookings that are set aside. They are placed nowhere, but stay on the calendar."""
        names = (self.aside - self.unplannable - self.holds.slices.keys()) & asked.slices.keys()
        return {name for name in names if asked.slices[name].start}

    def policy_for(self, wanted: Testbed) -> Policy:
        known, reports = machines(wanted).keys(), self.health.reports
        frozen = {n: reports[n] for n in self.holds.machines if n in reports and n in known}
        avoid = {*self.holds.barred(wanted), *self._moved_away()}
        for name in self.failures.nodes.keys() - self.holds.slices.keys():
            avoid.update((name, node) for node in self.failures.nodes[name])
        avoid.update(product(self._failed_bookings(wanted), wanted.nodes))
        return replace(
            self.policy,
            unreachable=frozenset(known & self.health.errors.keys() - frozen.keys()),
            frozen=frozen,
            avoid=frozenset(avoid),
            held=frozenset(self.holds.pinned),
            promised=frozenset(n for n, each in wanted.slices.items() if self._stands(n, each)),
        )

    def _stands(self, name: str, asked: Slice) -> bool:
        """Whether a slice asks for just what an earlier decision gave it."""
        if not asked.start:
            return self.running.get(name, asked) == asked
        if name in self.holds.pinned:
            return True
        old = self.before.get(name)
        if name in self.limits.testbed.slices:
            same = old and old.version == SliceStatus.of_the_file(name, asked, False).version
        else:
            same = old and old.answers(self.requests[name])
        return bool(same and old and old.has_had_room)

    def _moved_away(self) -> set[tuple[str, str]]:
        """The slices that moved off a node that is now back. They stay where they are."""
        old = [unit for node in self.health.returned for unit in self.health.units_on(node)]
        return {
            (name, unit.node)
            for unit, names in served(old).items()
            for name in names
            if self.runs(name) and unit.node not in self.before[name].allocation
        }

    def set_aside(
        self, names: Collection[str], why: Explanation, nodes: Collection[str] = ()
    ) -> None:
        self.aside.update(names)
        for name in names:
            self.failures.record_failure(name, why, nodes)

    def earlier(self, name: str) -> SliceRequest | None:
        """The last decided version of a request."""
        request, old = self.requests[name], self.before.get(name)
        decided = old and old.is_of(request) and old.state != "pending"
        return old.as_request(request.id) if old and decided else None

    def revert(self, name: str) -> None:
        """Go back to the earlier version of a request, or drop it if there is none."""
        if earlier := self.earlier(name):
            self.requests[name] = earlier
        else:
            del self.requests[name]

    def refuse(self, name: str, why: Explanation, instead: Mapping[str, Any] = {}) -> None:
        self.revert(name)
        self.refusals[name] = Refusal(why, instead)

    def refuse_edit(self, why: str) -> None:
        self.limits, self.edit_error = self.limits_in_force, why

    def runs(self, name: str) -> bool:
        return name in self.before and self.before[name].admitted

    def is_intact(self, name: str) -> bool:
        return self.runs(name) and not self.health.faults.keys() & self.before[name].allocation

    def changed(self) -> list[str]:
        """The slices that run as one version of a request and now have another, unless held."""
        return [
            request.name
            for request in self.tenants_requests()
            if self.runs(request.name)
            and request.name not in self.holds.slices
            and (status := self.before[request.name]).is_of(request)
            and not status.answers(request)
        ]

    def undecided(self) -> list[SliceRequest]:
        """The allowed requests whose present version this round is the first to decide."""
        allowed, _ = self.limits.partition(self.tenants_requests())
        return [
            request
            for name, request in self.requests.items()
            if name in allowed and name not in self.holds.slices
            if not ((old := self.before.get(name)) and old.answers(request))
            or old.state == "pending"
        ]
