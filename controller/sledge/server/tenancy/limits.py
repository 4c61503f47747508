"""What a tenant may ask for: which keys, with which values, and how much."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any, Literal, get_args, get_origin
from weakref import WeakKeyDictionary

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo

from sledge.control import read_slices
from sledge.errors import InputError, Mistake
from sledge.server.storage.models import SliceRequest, now
from sledge.server.tenancy.removed import tightened
from sledge.services import SERVICES
from sledge.testbed import Slice, Tenant, Testbed, quantities, times
from sledge.testbed.fields import FromTenantList, OpenToTenants

_LONGEST_RENTAL = 10 * 365 * 86_400

log = logging.getLogger(__name__)


class ForbiddenError(InputError):
    """The request is well formed, but the operator does not allow it."""


class OpenKey(BaseModel):
    """A key of one service's slices that a tenant may set."""

    model_config = ConfigDict(frozen=True)

    type: Literal["boolean", "choice", "choices"]
    choices: tuple[str, ...] = ()
    default: bool | str | None = None
    grant: str | None = Field(default=None, description="The list that `choices` come from.")
    required: bool = False


def open_keys(service: str, tenant: Tenant) -> dict[str, OpenKey]:
    fields = SERVICES[service].slice_kind.model_fields
    return {name: key for name, field in fields.items() if (key := _key(field, tenant))}


def _key(field: FieldInfo, tenant: Tenant) -> OpenKey | None:
    for mark in field.metadata:
        match mark:
            case FromTenantList():
                return OpenKey(
                    type="choices" if get_origin(field.annotation) is tuple else "choice",
                    choices=tenant.granted(mark.key),
                    grant=mark.key,
                    required=mark.required,
                )
            case OpenToTenants() if field.annotation is bool:
                return OpenKey(type="boolean", default=field.default)
            case OpenToTenants() if mark.among or get_origin(field.annotation) is Literal:
                choices = mark.among or get_args(field.annotation)
                return OpenKey(type="choice", choices=choices, default=field.default)
    return None


class TenantLimits:
    """One version of the testbed file, with the limits that it sets on tenants' requests."""

    def __init__(self, testbed: Testbed, former: Mapping[str, Mapping[str, Any]]) -> None:
        """`former` has the last limits of the tenants that earlier versions listed."""
        self.testbed = testbed
        self.listed = {name: each for name, each in testbed.tenants.items() if name != "*"}
        self._unlisted = testbed.tenants.get("*") or Tenant()
        self._removed = {name: tightened(self._unlisted, each) for name, each in former.items()}
        self._slices: WeakKeyDictionary[SliceRequest, Slice] = WeakKeyDictionary()

    def of(self, tenant: str) -> Tenant:
        return self.listed.get(tenant) or self._removed.get(tenant) or self._unlisted

    def expiry(self, tenant: str, name: str, duration: object, end: object) -> datetime | None:
        """When a rental that begins now ends: the earlier of its `duration` and its `end`.

        With neither, it lasts as long as the tenant may have it.
        """
        began, longest = now(), self.of(tenant).max_duration
        lengths = {}
        for key, typed, parse in (
            ("duration", duration, quantities.SECONDS.parse),
            ("end", end, lambda typed: (times.parse(typed) - began).total_seconds()),
        ):
            try:
                if typed is not None:
                    lengths[key] = parse(typed)
            except ValueError as error:
                raise InputError(Mistake((name, key), str(error))) from None
        if not lengths:
            return began + timedelta(seconds=min(longest, _LONGEST_RENTAL)) if longest else None
        key = min(lengths, key=lengths.__getitem__)
        if longest and lengths[key] > longest:
            raise ForbiddenError(Mistake((name, key), f"is over your limit of {longest:.12g} s"))
        if not 0 < lengths[key] <= _LONGEST_RENTAL:
            away = " from now" if key == "end" else ""
            raise InputError(
                Mistake((name, key), f"should be more than 0 s and at most ten years{away}")
            )
        return began + timedelta(seconds=lengths[key])

    def slice(self, request: SliceRequest) -> Slice:
        """Validate a request. An InputError reveals nothing about other tenants."""
        if request not in self._slices:
            try:
                self._slices[request] = self._read(request)
            except InputError:
                raise
            except Exception as error:  # a service's bug must cost only this request
                log.warning("%s cannot be read: %r", request.name, error, exc_info=True)
                cause = "cannot be read, through a fault of the server. Tell the operator"
                raise InputError(Mistake((request.name,), cause)) from error
        return self._slices[request]

    def _read(self, request: SliceRequest) -> Slice:
        name, limits = request.name, self.of(request.tenant)
        # Check this first: the reader's error for an unknown name lists other tenants' names.
        if closed := [Mistake((name, key), why) for key, why in _closed_keys(request, limits)]:
            raise ForbiddenError(*closed)
        keys = {**request.keys, "tenant": request.tenant, "end": request.expires_at}
        asked = read_slices(self.testbed, {name: keys})[name]
        if asked.value > limits.max_value:
            cause = f"is over your limit of {limits.max_value:.12g}"
            raise ForbiddenError(Mistake((name, "value"), cause))
        if not (asked.preemptible or limits.non_preemptible):
            cause = "must be true, unless the operator allows you otherwise"
            raise ForbiddenError(Mistake((name, "preemptible"), cause))
        return asked

    def partition(
        self, requests: Iterable[SliceRequest]
    ) -> tuple[dict[str, Slice], dict[str, InputError]]:
        """Split requests into allowed and barred. Earlier ones use up a tenant's quota first."""
        allowed: dict[str, Slice] = {}
        barred: dict[str, InputError] = {}
        counts: Counter[str] = Counter()
        totals: defaultdict[tuple[str, str], float] = defaultdict(float)
        for request in requests:
            try:
                asked = self.slice(request)
                total = totals[request.tenant, asked.service] + sum(asked.demand.values())
                self._check_totals(request, counts[request.tenant] + 1, total)
            except InputError as error:
                barred[request.name] = error
                continue
            allowed[request.name] = asked
            counts[request.tenant] += 1
            totals[request.tenant, asked.service] = total
        return allowed, barred

    def check(self, request: SliceRequest, others: Iterable[SliceRequest]) -> None:
        """Raise InputError unless a request is allowed on top of the others."""
        if error := self.partition([*others, request])[1].get(request.name):
            raise error

    def _check_totals(self, request: SliceRequest, count: int, total: float) -> None:
        limits, service = self.of(request.tenant), request.service
        if count > limits.max_slices:
            cause = f"is over your limit of {limits.max_slices} requests. Withdraw another"
            raise ForbiddenError(Mistake((request.name,), cause))
        if round(total, 6) > (cap := limits.max_demand.get(service, float("inf"))):
            show = SERVICES[service].measure.show
            cause = f"brings your {service} to {show(total)}, over your limit of {show(cap)}"
            raise ForbiddenError(Mistake((request.name, "demand"), cause))


def _closed_keys(request: SliceRequest, limits: Tenant) -> Iterator[tuple[str, str]]:
    given = {key: value for key, value in request.keys.items() if value is not None}
    if given.get("tenant", request.tenant) != request.tenant:
        yield "tenant", "comes from your token. Leave it out"
    if request.service not in SERVICES:
        return
    keys = open_keys(request.service, limits)
    own = SERVICES[request.service].slice_kind.model_fields.keys() - Slice.model_fields.keys()
    for name in sorted((own & given.keys()) - keys.keys()):
        yield name, "is for the operator alone"
    for name, key in keys.items():
        if not (_is_allowed(key, given[name]) if name in given else not key.required):
            yield name, _advice(key)


def _is_allowed(key: OpenKey, value: Any) -> bool:
    if key.type == "boolean":
        return True
    if not key.grant:
        return str(value).strip().lower() in key.choices
    return all(each in key.choices for each in (value if isinstance(value, list) else [value]))


def _advice(key: OpenKey) -> str:
    listed = ", ".join(key.choices)
    if not key.grant:
        return f"should be one of {listed}"
    if not listed:
        return f"must name one of your {key.grant}, and the operator has given you none"
    return f"must name one of your {key.grant}: {listed}"
