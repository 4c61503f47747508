"""One decision, enforced in such a way that no slice and no edit can hold up the others.

An apply is all or nothing. When one fails, whatever is to blame is left out and it is made again:
a slice that does not run is set aside, while a change to what runs is refused.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import datetime

from sledge.control import ApplyError, Controller, Plan, Policy, UnavailableError, machines
from sledge.errors import HostError, InputError, LockedError
from sledge.hosts import UnitId
from sledge.server.reconcile.conditions import KEPT, broken_pin, refuse_new, try_changes
from sledge.server.reconcile.proposal import RoundProposal
from sledge.server.storage.models import Explanation
from sledge.testbed import Testbed

_DISRUPTIVE_TRIES = 3
"""After so many failures, a slice is tried only where it disturbs no other."""

log = logging.getLogger(__name__)


class StopError(HostError):
    """An apply failed because these `units` could not be stopped."""

    def __init__(self, message: str, units: Collection[UnitId]) -> None:
        super().__init__(message)
        self.units = units


@dataclass
class ReconcileRound:
    """Applies a proposal, and narrows it after each failure until it succeeds."""

    controller: Controller
    proposal: RoundProposal
    errors: list[str]
    """The errors of the attempts that failed are added to this list."""

    def enforce(self, now: float, at: datetime) -> Plan:
        """Apply all that can be applied. `now` is by the loop's clock, and `at` by the calendar.

        Raises UnavailableError or StopError if a new round with more holds may succeed, and any
        other error if nothing that can be left out is to blame.
        """
        proposal = self.proposal
        proposal.aside = proposal.failures.reasons.keys() - proposal.holds.slices.keys()
        self._check_edit()
        try_changes(proposal, self._plan, at)
        for name in sorted(proposal.aside.difference(proposal.failures.backoff.waiting(now))):
            self._retry(name)
        moved: set[str] = set()
        while True:
            aside = set(proposal.aside)
            try:
                plan = self._without_bugs(self.controller.apply)
            except ApplyError as error:
                self.errors.append(str(error))
                if not self._blame(error):
                    raise
            except InputError as error:
                if not self._unpin_unacknowledged(error):
                    raise
            else:
                refuse_new(proposal, plan, at)
                return plan
            # Each gets one more try now. A failed start can be slow, and others are waiting.
            for name in sorted(proposal.aside - aside - moved):
                moved.add(name)
                self._try_elsewhere(name, may_disturb=False)

    def _plan(self) -> Plan:
        return self._without_bugs(self.controller.plan)

    def _without_bugs(self, call: Callable[[Testbed, Policy], Plan]) -> Plan:
        """Plan or apply, leaving out each slice that makes a service or the solver raise."""
        while True:
            try:
                return call(wanted := self.proposal.wanted(), self.proposal.policy_for(wanted))
            except (HostError, LockedError, InputError):
                raise
            except Exception as error:
                log.warning("a decision failed: %r", error, exc_info=True)
                self.errors.append(repr(error))
                if not self._blame_bug(repr(error)):
                    raise

    def _check_edit(self) -> None:
        """Refuse an edit that would evict a non-preemptible slice, or postpone it for a hold."""
        proposal = self.proposal
        if not proposal.has_edit:
            return
        requests = proposal.requests
        proposal.requests = dict(requests)
        for name in proposal.changed():
            proposal.revert(name)
        if proposal.holds.slices:
            why = self._error_in_planning(proposal.wanted(), tolerated=())
            proposal.edit_postponed = bool(why)
        else:
            why = self._broken_pin()
        proposal.requests = requests
        if why:
            proposal.refuse_edit(why)

    def _broken_pin(self) -> str | None:
        if all(each.preemptible for each in self.proposal.wanted().slices.values()):
            return None
        try:
            return broken_pin(self.proposal, self._plan())
        except InputError as error:
            return str(error)

    def _retry(self, name: str) -> None:
        """Take back a failed slice whose wait is over: on another node, if one has room."""
        proposal = self.proposal
        may_disturb = proposal.failures.backoff.count(name) < _DISRUPTIVE_TRIES
        if self._try_elsewhere(name, may_disturb):
            return
        proposal.failures.nodes[name].clear()
        proposal.aside.remove(name)
        if not may_disturb and self._disturbs_others(self._plan(), name):
            proposal.set_aside([name], proposal.failures.reasons[name])

    def _try_elsewhere(self, name: str, may_disturb: bool) -> bool:
        """Take back a failed slice if it fits without the nodes on which it failed."""
        proposal = self.proposal
        if not proposal.failures.nodes[name]:
            return False
        proposal.aside.remove(name)
        try:
            plan = self._plan()
        except InputError:  # it is not preemptible, and has nowhere else to go
            plan = None
        fits = plan and (name in plan.solution.admitted or plan.slices[name].booked)
        if plan and fits and (may_disturb or not self._disturbs_others(plan, name)):
            return True
        proposal.aside.add(name)
        return False

    def _disturbs_others(self, plan: Plan, tried: str) -> bool:
        proposal = self.proposal
        return any(
            proposal.runs(name) and result.allocation != proposal.before[name].allocation
            for name, result in plan.slices.items()
            if name != tried and name not in proposal.failures.reasons
        )

    def _blame(self, error: ApplyError) -> bool:
        """Leave out the likeliest cause of a failed apply, and tell whether there was one."""
        proposal = self.proposal
        assert error.plan
        failed = {unit.id for unit in error.failed}
        nodes = sorted({unit.node for unit in failed})
        self._require_answers(nodes)
        if stops := failed & {c.unit.id for c in error.plan.changes if c.action == "stop"}:
            raise StopError(str(error), stops) from error

        slices = proposal.wanted().slices
        victims = error.slices & slices.keys()
        clusters = {cluster for name in victims for cluster in slices[name].demand}
        # A running slice may have failed only because it was moved to make room for one of these.
        neighbours = [n for n in error.plan.solution.admitted if clusters & {*slices[n].demand}]
        was_broken = bool(failed & proposal.health.broken)
        cause = f"could not be started on {', '.join(nodes)}"
        bad_nodes = proposal.limits.testbed.nodes.keys() & nodes
        if self._leave_out_new(victims, cause, str(error), bad_nodes):
            return True
        if not was_broken and self._leave_out_new(neighbours, cause, str(error)):
            return True
        if proposal.has_edit and not was_broken:
            proposal.refuse_edit(str(error))
            return True
        if victims & proposal.holds.slices.keys():
            # A held slice may not be set aside, so its failing units are left as they are.
            raise StopError(str(error), failed) from error
        proposal.set_aside(victims, _will_retry(cause, str(error)), bad_nodes)
        return bool(victims)

    def _require_answers(self, nodes: Collection[str]) -> None:
        """A host that has gone is no slice's fault."""
        for node in machines(self.proposal.limits.testbed).keys() & nodes:
            try:
                self.controller.sample(self.proposal.limits.testbed, node, patient=False)
            except HostError as error:
                raise UnavailableError({node: str(error)}) from error

    def _blame_bug(self, error: str) -> bool:
        """Leave out the slice that makes planning raise, found by bisection, if there is one."""
        proposal = self.proposal
        wanted = proposal.wanted()
        names = sorted(wanted.slices, key=lambda n: wanted.slices[n] != proposal.running.get(n))

        def raises(count: int) -> bool:
            first = {name: wanted.slices[name] for name in names[:count]}
            return bool(self._error_in_planning(replace(wanted, slices=first), (InputError,)))

        count = bisect_left(range(len(names) + 1), True, key=raises)
        # If planning never raises, the bug lies in enforcing, and any new slice may be the cause.
        suspects = names if count > len(names) else names[:count][-1:]
        cause = "could not be started, through a fault of the server"
        proposal.unplannable.update(suspects)
        if self._leave_out_new(suspects, cause, error):
            return True
        if proposal.has_edit:
            proposal.refuse_edit(error)
            return True
        if len(suspects) != 1 or suspects[0] in proposal.holds.slices:
            return False
        proposal.set_aside(suspects, _will_retry(cause, error))
        return True

    def _error_in_planning(
        self, testbed: Testbed, tolerated: tuple[type[Exception], ...]
    ) -> str | None:
        try:
            self.controller.plan(testbed, self.proposal.policy_for(testbed))
        except (HostError, LockedError):
            raise
        except Exception as error:
            return None if isinstance(error, tolerated) else str(error) or repr(error)
        return None

    def _leave_out_new(
        self, suspects: Collection[str], cause: str, error: str, nodes: Collection[str] = ()
    ) -> bool:
        """Set aside the suspects that do not run yet, or else refuse the changes to the others."""
        proposal = self.proposal
        movable = [name for name in suspects if name not in proposal.holds.slices]
        if newcomers := [name for name in movable if not proposal.runs(name)]:
            proposal.set_aside(newcomers, _will_retry(cause, error), nodes)
            return True
        changed = [name for name in proposal.changed() if name in suspects]
        for name in changed:
            proposal.refuse(name, Explanation(f"the change {cause}. {KEPT}", error))
        return bool(changed)

    def _unpin_unacknowledged(self, error: InputError) -> bool:
        """A kill just after a start leaves a pinned request with no version to go back to."""
        proposal = self.proposal
        named = slices_named_by(error) & proposal.requests.keys()
        names = [name for name in named - proposal.aside if not proposal.runs(name)]
        proposal.set_aside(names, Explanation("what it now asks for does not fit", str(error)))
        return bool(names)


def slices_named_by(error: InputError) -> set[str]:
    """The non-preemptible slices that admission refused to evict."""
    return {str(mistake.path[-1]) for mistake in error.mistakes if mistake.path}


def _will_retry(cause: str, error: str) -> Explanation:
    return Explanation(f"it {cause}, and will be tried again", error)
