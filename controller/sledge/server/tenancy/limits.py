"""The limits that one version of the testbed file sets on all of a tenant's requests together."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sledge.control import sites
from sledge.control.capacity.free_time import FreePeriod
from sledge.control.discovery.rentals import Rental
from sledge.control.planning.calendar import peak
from sledge.control.planning.rejections import show_time
from sledge.errors import InputError, Mistake
from sledge.hosts import Site
from sledge.hosts.helper.kept_results import folder_name
from sledge.loading.tenant_keys import ForbiddenError, read_request
from sledge.server.storage.models import SliceRequest, SliceStatus
from sledge.server.tenancy.removed import tightened
from sledge.server.tenancy.reserves import reserved, starts_afresh
from sledge.services import SERVICES
from sledge.testbed import Slice, Tenant, Testbed, quantities
from sledge.testbed.ties import tie_mistakes

Statuses = Mapping[str, SliceStatus]


class _Checked(NamedTuple):
    slice: Slice
    record: Mapping[str, Any]
    start: float
    end: float
    amount: float
    reserves: Mapping[str, float]
    """The megabytes of memory and storage, if its tenant has a limit on either."""


class TenantLimits:
    """One version of the testbed file, with the limits that it sets on tenants' requests."""

    def __init__(self, testbed: Testbed, former: Mapping[str, Mapping[str, Any]]) -> None:
        """`former` has the last limits of the tenants that earlier versions listed."""
        self.testbed = testbed
        self.listed = {name: each for name, each in testbed.tenants.items() if name != "*"}
        self._unlisted = testbed.tenants.get("*") or Tenant()
        self._removed = {name: tightened(self._unlisted, each) for name, each in former.items()}
        self._checked: WeakKeyDictionary[SliceRequest, _Checked] = WeakKeyDictionary()

    def of(self, tenant: str) -> Tenant:
        return self.listed.get(tenant) or self._removed.get(tenant) or self._unlisted

    def slice(self, request: SliceRequest) -> Slice:
        """Validate a request by itself."""
        return self._check(request).slice

    def record(self, request: SliceRequest) -> Mapping[str, Any]:
        """What the hosts keep of a valid request."""
        return self._check(request).record

    @cached_property
    def has_budgets(self) -> bool:
        return any(
            e.budget for e in (self._unlisted, *self.listed.values(), *self._removed.values())
        )

    @cached_property
    def sites(self) -> dict[str, Site]:
        return sites(self.testbed)

    def barred(self, requests: Iterable[SliceRequest], statuses: Statuses) -> dict[str, InputError]:
        """The requests that are not allowed. Earlier ones use up a tenant's quota first."""
        barred: dict[str, InputError] = {}
        earlier: defaultdict[str, list[_Checked]] = defaultdict(list)
        for request in requests:
            try:
                checked = self._counted(request, statuses)
                self._check_totals(request, checked, earlier[request.tenant])
            except InputError as error:
                barred[request.name] = error
            else:
                earlier[request.tenant].append(checked)
        return barred

    def check(
        self,
        new: Sequence[SliceRequest],
        others: Iterable[SliceRequest],
        statuses: Statuses,
        stored: Mapping[str, float] = {},
    ) -> None:
        """Raise InputError unless these requests are allowed on top of their tenant's others.

        `stored` has the megabytes in each of the tenant's folders of results.
        """
        valid: dict[str, _Checked] = {}
        for other in others:
            with suppress(InputError):
                valid[other.name] = self._counted(other, statuses)
        old = {name: each.slice for name, each in valid.items()}
        unfinished = {name for name, each in valid.items() if each.reserves}
        afresh = set()
        for request in new:
            valid.pop(request.name, None)
        for request in new:
            checked = self._counted(request, statuses)
            # What a slice has written so far lies within the storage that it reserves.
            live = [n for n, each in (valid | {request.name: checked}).items() if each.reserves]
            if request.name not in unfinished and starts_afresh(
                self.testbed, request.name, checked.slice
            ):
                afresh.add(request.name)
            own = {folder_name(n, request.tenant) for n in {*live, *self.testbed.slices} - afresh}
            kept = sum(size for folder, size in stored.items() if folder not in own)
            self._check_totals(request, checked, [*valid.values()], kept)
            valid[request.name] = checked

        # A tie that could not be met before, as to a leader that has ended, is no new mistake.
        filed = {n: s for n, s in self.testbed.slices.items() if s.tenant == new[0].tenant}
        before = {mistake.path for mistake in tie_mistakes(filed | old)}
        asked = filed | {name: each.slice for name, each in valid.items()}
        same = {r.name for r in new if r.name in old and old[r.name].beside == asked[r.name].beside}
        same |= old.keys() - {request.name for request in new}
        if mistakes := [
            m for m in tie_mistakes(asked) if not (m.path in before and m.path[0] in same)
        ]:
            raise InputError(*mistakes)

    def within_quota(
        self,
        tenant: str,
        periods: Iterable[FreePeriod],
        requests: Iterable[SliceRequest],
        statuses: Statuses,
    ) -> Iterator[FreePeriod]:
        """Lower free amounts to what `max_demand` leaves. Periods are cut where that changes."""
        caps, held = self.of(tenant).max_demand, []
        for request in (r for r in requests if caps and r.tenant == tenant and not r.withdrawn):
            with suppress(InputError):
                held.append(self._counted(request, statuses))
        times = sorted({time for e in held if e.slice.service in caps for time in (e.start, e.end)})
        for period in periods:
            cuts = [period.start, *(t for t in times if period.start < t < period.end), period.end]
            for start, end in pairwise(cuts):
                left = dict(caps)
                for each in held:
                    if each.start <= start < each.end and (service := each.slice.service) in left:
                        left[service] = round(max(0, left[service] - each.amount), 6)
                clusters = {
                    cluster: {name: min(most, left.get(name, most)) for name, most in free.items()}
                    for cluster, free in period.clusters.items()
                }
                yield FreePeriod(start, end, clusters)

    def _counted(self, request: SliceRequest, statuses: Statuses) -> _Checked:
        """A request as it counts against its tenant's totals. A finished job reserves nothing."""
        checked, status = self._check(request), statuses.get(request.name)
        is_over = status and status.has_done(SliceStatus.of(request, "pending", status.simulated))
        return checked._replace(amount=0, reserves={}) if is_over else checked

    def _check(self, request: SliceRequest) -> _Checked:
        if not (checked := self._checked.get(request)):
            tenant, start, end = request.tenant, request.starts_at, request.expires_at
            limits = self.of(tenant)
            asked = read_request(
                self.testbed, request.name, tenant, limits, request.keys, start, end
            )
            rental = Rental(
                id=request.id,
                tenant=tenant,
                keys=dict(request.keys),
                start=start,
                end=end,
                priority=asked.priority,
            )
            is_limited = (limits.max_memory, limits.max_storage) != (None, None)
            checked = self._checked[request] = _Checked(
                asked,
                rental.model_dump(mode="json"),
                start.timestamp() if start else -math.inf,
                end.timestamp() if end else math.inf,
                sum(asked.demand.values()),
                reserved(self.testbed, request.name, asked) if is_limited else {},
            )
        return checked

    def _check_totals(
        self, request: SliceRequest, new: _Checked, earlier: Sequence[_Checked], kept: float = 0
    ) -> None:
        """`kept` is the megabytes of the tenant's results that none of these requests reserves."""
        limits, service = self.of(request.tenant), new.slice.service
        if len(earlier) >= limits.max_slices:
            cause = f"is over your limit of {limits.max_slices} requests. Withdraw another"
            raise ForbiddenError(Mistake((request.name,), cause))
        if (cap := limits.max_demand.get(service)) is None and not new.reserves:
            return
        # Bookings and the slices within them have the same room, so only one side counts.
        counted = (
            e for e in earlier if not (e.slice.start if new.slice.within else e.slice.within)
        )
        overlapping = [e for e in counted if e.start < new.end and new.start < e.end]
        _check_reserves(request.name, "memory", limits.max_memory, [new, *overlapping], 0)
        _check_reserves(request.name, "storage", limits.max_storage, [new, *overlapping], kept)
        same = [new, *(each for each in overlapping if each.slice.service == service)]
        total, time = peak((each.start, each.end, each.amount) for each in same)
        if cap is not None and round(total, 6) > cap:
            show, time = SERVICES[service].measure.show, max(time, new.start)
            when = f" at {show_time(time)}" if time > 0 else ""
            cause = f"brings your {service} to {show(total)}{when}, over your limit of {show(cap)}"
            raise ForbiddenError(Mistake((request.name, "demand"), cause))


def _check_reserves(
    name: str, resource: str, cap: float | None, together: Sequence[_Checked], kept: float
) -> None:
    """Refuse the first of these requests, if it needs the resource and they need too much."""
    if cap is None or not together[0].reserves.get(resource):
        return
    total = kept + peak((r.start, r.end, r.reserves.get(resource, 0)) for r in together)[0]
    if round(total, 6) > cap:
        total_shown, cap_shown, kept_shown = map(
            quantities.MEGABYTES.show, (round(total, 3), cap, round(kept, 3))
        )
        cause = f"brings your {resource} to {total_shown}, over your limit of {cap_shown}"
        advice = f". Results that you can delete take {kept_shown} of that" if kept else ""
        raise ForbiddenError(Mistake((name,), cause + advice))
