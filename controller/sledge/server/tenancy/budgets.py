"""A tenant's budget: the most hours of a service that it may have in any rolling period.

What it has been granted counts together with what its requests will be granted. A budget is checked
when a request is made and never afterwards, so what was promised stays promised. Only a rental that
has no end of its own is given one, which moves as its tenant's other requests come and go.
"""

import math
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

from sledge.control.planning.rejections import show_time
from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.storage.models import SliceRequest, SliceStatus
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.limits import TenantLimits
from sledge.server.usage.totals import hours_of
from sledge.testbed import Tenant, times

_SHORTEST_RENTAL = 60
"""A request with no end is refused unless its budget lasts so many seconds."""
_SLACK = 1e-3


class Span(NamedTuple):
    """An amount that is held from `start` up to `end`."""

    start: float
    end: float
    amount: float


class Allowance:
    """So much amount times seconds in any `period`, of which some spans already take a part."""

    def __init__(self, most: float, period: float, taken: Iterable[Span]) -> None:
        self._most, self._period = most, period
        steps = [step for s in taken for step in ((s.start, s.amount), (s.end, -s.amount))]
        self._times: list[float] = []
        self._totals: list[tuple[float, float]] = []
        """At each of the times, all that is taken before it, and the amount from then on."""
        for time, change in sorted(step for step in steps if step[0] < math.inf):
            rate = self._totals[-1][1] if self._totals else 0
            self._totals.append((self._until(time), rate + change))
            self._times.append(time)

    def left(self, now: float) -> float:
        """What is not taken of the period that ends now."""
        return max(0, self._room(now - self._period))

    def holds(self, new: Span) -> bool:
        return not any(self._overdrawn(new))

    def earliest_start(self, new: Span) -> float | None:
        """When a span of the same size could start, to the minute or to 1% of the wait."""
        length, asked = new.end - new.start, new.start
        if new.amount * min(length, self._period) > self._most + _SLACK:
            return None
        while periods := [*self._overdrawn(new)]:
            if new.start > max(self._times, default=asked) + self._period:
                return None  # what takes the budget has no end
            # It must at least leave each of those periods no more than they have room for.
            start = max(
                new.start + max(1, (new.start - asked) / 100),
                *(t + self._period - max(0, self._room(t)) / new.amount for t, _ in periods),
            )
            start = math.ceil(start / 60 - 1e-6) * 60
            new = Span(start, start + length, new.amount)
        return new.start

    def latest_end(self, start: float, amount: float) -> float:
        """Until when, in whole seconds, an amount can be held. It may be for ever."""
        low, high = math.floor(start), math.ceil(max([start, *self._times]) + self._period)
        if self.holds(Span(start, high, amount)):
            return math.inf
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.holds(Span(start, middle, amount)) else (low, middle)
        return low

    def _overdrawn(self, new: Span) -> Iterator[tuple[float, float]]:
        """The start and excess of each fullest period that has no room for its part of a span."""
        edges = [*self._times, new.start, new.end]
        for start in {*edges, *(edge - self._period for edge in edges)}:
            inside = min(new.end, start + self._period) - max(new.start, start)
            if inside >= 0 and (excess := inside * new.amount - self._room(start)) > _SLACK:
                yield start, excess

    def _room(self, start: float) -> float:
        return self._most - (self._until(start + self._period) - self._until(start))

    def _until(self, time: float) -> float:
        if not (index := bisect_right(self._times, time)):
            return 0
        total, rate = self._totals[index - 1]
        return total + rate * (time - self._times[index - 1])


class Budgets:
    """The budgets that one version of the file sets, at one moment."""

    def __init__(self, limits: TenantLimits, store: ServerStore, now: datetime) -> None:
        self._limits, self._store, self._at, self._now = limits, store, now, now.timestamp()

    def hours_left(self, tenant: str, service: str) -> float:
        """What the period that ends now has left, before any request's future is counted."""
        allowance = self._allowance(tenant, service, ())
        return round(allowance.left(self._now) / hours_of(service)[1], 4)

    def within(
        self, new: Sequence[SliceRequest], held: Iterable[SliceRequest]
    ) -> list[SliceRequest]:
        """New requests of one tenant, with an end where its budget needs one. Raises if short."""
        others, allowed = {each.name: each for each in held}, []
        before = {each.name: others.pop(each.name, None) for each in new}
        for request in sorted(new, key=_has_own_end, reverse=True):
            is_limited = request.service in self._limits.of(request.tenant).budget
            if is_limited and not request.keys.get("within"):
                endless = [r for r in new if r.service == request.service and not _has_own_end(r)]
                request = self._checked(request, before[request.name], others.values(), endless)
            if _has_own_end(request):
                others[request.name] = request
            allowed.append(request)
        return sorted(allowed, key=lambda each: [*before].index(each.name))

    def moved_ends(self, requests: Collection[SliceRequest]) -> dict[SliceRequest, SliceRequest]:
        """New versions of the rentals that last as long as their budgets, if that has changed."""
        moved: dict[SliceRequest, SliceRequest] = {}
        ends: dict[tuple[str, str], float] = {}
        for request in filter(self._follows_budget, requests):
            key = request.tenant, request.service
            if key not in ends:
                own = self._store.requests.values()
                same = [r for r in own if (r.tenant, r.service) == key and not r.ending(self._at)]
                amount = sum(self._span(r).amount for r in same if self._follows_budget(r))
                ends[key] = self._allowance(*key, same).latest_end(self._now, amount)
            # A few seconds, as between a request and its start, are not worth an event.
            old, end = self._span(request).end, ends[key]
            if not (request.ending(self._at) or old - 1 <= end <= old + _SHORTEST_RENTAL):
                moved[request] = _ending_at(request, end)
        return moved

    def _checked(
        self,
        request: SliceRequest,
        old: SliceRequest | None,
        others: Collection[SliceRequest],
        endless: Collection[SliceRequest],
    ) -> SliceRequest:
        new, allowance = (
            self._span(request),
            self._allowance(request.tenant, request.service, others),
        )
        if old and old.service == request.service and not self._follows_budget(old):
            had = self._span(old)
            if had.start <= new.start and new.end <= had.end and new.amount <= had.amount:
                return request
        if _has_own_end(request):
            if allowance.holds(new):
                return request
        else:
            sharing = [
                r for r in others if r.service == request.service and self._follows_budget(r)
            ]
            amount = sum(self._span(r).amount for r in (*endless, *sharing))
            end = allowance.latest_end(new.start, amount)
            if end >= new.start + _SHORTEST_RENTAL:
                return _ending_at(request, min(end, new.end))
            new = Span(new.start, new.start + _SHORTEST_RENTAL, amount)
        raise self._refusal(request, allowance.earliest_start(new))

    def _refusal(self, request: SliceRequest, start: float | None) -> "OverBudgetError":
        budget, service = self._limits.of(request.tenant).budget, request.service
        most = f"{budget[service]:g} {hours_of(service)[0]} of {service}"
        advice = (
            f"There is enough for it from {show_time(start)}"
            if start
            else "There will never be enough for it, so ask for less or for a shorter time"
        )
        cause = (
            f"is over your budget of {most} in any {times.show_span(budget['period'])}, which "
            f"counts what you have had and what you have asked for. {advice}"
        )
        return OverBudgetError(Mistake((request.name,), cause), start)

    def _allowance(self, tenant: str, service: str, requests: Iterable[SliceRequest]) -> Allowance:
        budget = self._limits.of(tenant).budget
        past = self._store.rented_spans(tenant, service, self._now - budget["period"], self._now)
        fixed = (r for r in requests if r.service == service and not self._follows_budget(r))
        taken = [*map(Span._make, past), *map(self._span, fixed)]
        return Allowance(budget[service] * hours_of(service)[1], budget["period"], taken)

    def _follows_budget(self, request: SliceRequest) -> bool:
        """Whether a request has neither an end nor a promise, and so yields to the others."""
        limits = self._limits.of(request.tenant)
        if request.service not in limits.budget or limits.max_duration or _has_own_end(request):
            return False
        with suppress(InputError):
            asked = self._limits.slice(request)
            return asked.preemptible and not (asked.start or asked.within)
        return False

    def _span(self, request: SliceRequest) -> Span:
        """What a request has yet to be granted. That is nothing if it is done or invalid.

        Nor is a slice `within` a booking granted more than the booking is counted for already.
        """
        start = max(self._now, request.starts_at.timestamp() if request.starts_at else 0)
        end = request.expires_at.timestamp() if request.expires_at else math.inf
        status = self._store.statuses.get(request.name)
        with suppress(InputError):
            is_done = status and status.answers(request) and status.state == "done"
            if not (is_done or (asked := self._limits.slice(request)).within):
                return Span(start, end, sum(asked.demand.values()))
        return Span(start, end, 0)


class OverBudgetError(ForbiddenError):
    """A request would overdraw its tenant's budget."""

    def __init__(self, mistake: Mistake, start: float | None) -> None:
        super().__init__(mistake)
        self.extra = {"earliest_start": start and datetime.fromtimestamp(start, UTC).isoformat()}


def end_notice(status: SliceStatus, limits: Tenant) -> str | None:
    """Tell when a rental will stop, if it asked for no end and a budget may have given it one."""
    is_limited = status.source == "api" and status.service in limits.budget
    if not (is_limited and status.expires_at) or _has_own_end(status.as_request()):
        return None
    why = "your limits allow no more" if limits.max_duration else "your budget runs out"
    return f"it stops at {times.show(status.expires_at)}, when {why}"


def _has_own_end(request: SliceRequest) -> bool:
    return any(request.keys.get(key) is not None for key in ("duration", "end"))


def _ending_at(request: SliceRequest, end: float) -> SliceRequest:
    return replace(request, expires_at=datetime.fromtimestamp(end, UTC) if end < math.inf else None)
