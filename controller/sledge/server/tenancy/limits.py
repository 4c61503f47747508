"""The limits that one version of the testbed file sets on all of a tenant's requests together."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import accumulate
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sledge.control.discovery.rentals import Rental
from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError, read_request
from sledge.server.storage.models import SliceRequest
from sledge.server.tenancy.removed import tightened
from sledge.services import SERVICES
from sledge.testbed import Slice, Tenant, Testbed, times

Partition = tuple[Mapping[str, Slice], Mapping[str, InputError]]


class _Checked(NamedTuple):
    slice: Slice
    record: Mapping[str, Any]
    start: float
    end: float
    amount: float


class TenantLimits:
    """One version of the testbed file, with the limits that it sets on tenants' requests."""

    def __init__(self, testbed: Testbed, former: Mapping[str, Mapping[str, Any]]) -> None:
        """`former` has the last limits of the tenants that earlier versions listed."""
        self.testbed = testbed
        self.listed = {name: each for name, each in testbed.tenants.items() if name != "*"}
        self._unlisted = testbed.tenants.get("*") or Tenant()
        self._removed = {name: tightened(self._unlisted, each) for name, each in former.items()}
        self._checked: WeakKeyDictionary[SliceRequest, _Checked] = WeakKeyDictionary()
        self._last: tuple[list[SliceRequest], Partition] = [], ({}, {})

    def of(self, tenant: str) -> Tenant:
        return self.listed.get(tenant) or self._removed.get(tenant) or self._unlisted

    def slice(self, request: SliceRequest) -> Slice:
        """Validate a request by itself."""
        return self._check(request).slice

    def record(self, request: SliceRequest) -> Mapping[str, Any]:
        """What the hosts keep of a valid request."""
        return self._check(request).record

    def partition(self, requests: Iterable[SliceRequest]) -> Partition:
        """Split requests into allowed and barred. Earlier ones use up a tenant's quota first."""
        listed, (last, result) = [*requests], self._last
        if listed != last:  # a decision asks many times
            self._last = listed, (result := self._partition(listed))
        return result

    def check(self, request: SliceRequest, others: Iterable[SliceRequest]) -> None:
        """Raise InputError unless a request is allowed on top of the others."""
        if error := self._partition([*others, request])[1].get(request.name):
            raise error

    def _partition(self, requests: Iterable[SliceRequest]) -> Partition:
        allowed: dict[str, Slice] = {}
        barred: dict[str, InputError] = {}
        earlier: defaultdict[str, list[_Checked]] = defaultdict(list)
        for request in requests:
            try:
                checked = self._check(request)
                self._check_totals(request, checked, earlier[request.tenant])
            except InputError as error:
                barred[request.name] = error
            else:
                allowed[request.name] = checked.slice
                earlier[request.tenant].append(checked)
        return allowed, barred

    def _check(self, request: SliceRequest) -> _Checked:
        if not (checked := self._checked.get(request)):
            tenant, start, end = request.tenant, request.starts_at, request.expires_at
            keys = {**request.keys, "start": start, "end": end}
            asked = read_request(self.testbed, request.name, tenant, self.of(tenant), keys)
            rental = Rental(
                id=request.id,
                tenant=tenant,
                keys=dict(request.keys),
                start=start,
                end=end,
                priority=asked.priority,
            )
            checked = self._checked[request] = _Checked(
                asked,
                rental.model_dump(mode="json"),
                start.timestamp() if start else -math.inf,
                end.timestamp() if end else math.inf,
                sum(asked.demand.values()),
            )
        return checked

    def _check_totals(
        self, request: SliceRequest, new: _Checked, earlier: Sequence[_Checked]
    ) -> None:
        limits, service = self.of(request.tenant), new.slice.service
        if len(earlier) >= limits.max_slices:
            cause = f"is over your limit of {limits.max_slices} requests. Withdraw another"
            raise ForbiddenError(Mistake((request.name,), cause))
        if (cap := limits.max_demand.get(service)) is None:
            return
        overlapping = [e for e in earlier if e.start < new.end and new.start < e.end]
        total, time = _peak([new, *(each for each in overlapping if each.slice.service == service)])
        if round(total, 6) > cap:
            show, time = SERVICES[service].measure.show, max(time, new.start)
            when = f" at {times.show(datetime.fromtimestamp(time, UTC))}" if time > 0 else ""
            cause = f"brings your {service} to {show(total)}{when}, over your limit of {show(cap)}"
            raise ForbiddenError(Mistake((request.name, "demand"), cause))


def _peak(requests: Sequence[_Checked]) -> tuple[float, float]:
    """The most that these requests ask for at once, and from when."""
    steps = sorted(
        [*((r.start, r.amount) for r in requests), *((r.end, -r.amount) for r in requests)]
    )
    totals = accumulate(amount for _, amount in steps)
    return max(zip(totals, (time for time, _ in steps), strict=True), key=lambda pair: pair[0])
