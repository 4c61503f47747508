"""List, submit and withdraw slice requests on behalf of a token's owner."""

import threading
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import replace
from datetime import datetime
from typing import Any

from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.reconcile.loop import Answer, ControlLoop
from sledge.server.storage.models import Event, Reason, SliceRequest, SliceStatus
from sledge.server.tenancy.alternatives import alternatives, lacks
from sledge.server.tenancy.budgets import Budgets, end_notice
from sledge.server.tenancy.rental_times import end_within, read_times, with_booked_times
from sledge.server.tenancy.reserves import stored
from sledge.server.tenancy.tokens import TokenOwner
from sledge.services import SERVICES
from sledge.testbed import Slice

Submitted = Mapping[SliceRequest, Future[Answer]]
"""Requests that are stored, each with what will come of it."""


class ConflictError(InputError):
    """The request is allowed, but cannot be met as things are."""

    def __init__(self, mistake: Mistake, extra: Mapping[str, Any] | None = None) -> None:
        super().__init__(mistake)
        self.extra = dict(extra or {})
        """JSON fields that tell what could be had instead."""


class UnknownSliceError(InputError):
    """The caller has no such slice. It does not reveal whether another tenant has."""

    def __init__(self, kind: str = "slice") -> None:
        super().__init__(f"you have no {kind} of that name")


class SliceRequests:
    """The API's operations on slices, without HTTP. Each shows only what the caller may see."""

    def __init__(self, loop: ControlLoop) -> None:
        self._loop = loop
        self._store = loop.store
        self._lock = threading.Lock()  # two requests must not both take the last of a limit

    def slices(self, caller: TokenOwner) -> dict[str, SliceStatus]:
        names = sorted(self._store.requests.keys() | self._store.statuses.keys())
        return {name: status for name in names if (status := self._visible(caller, name))}

    def slice(self, caller: TokenOwner, name: str) -> SliceStatus:
        if status := self._visible(caller, name):
            return status
        raise UnknownSliceError

    def events(self, caller: TokenOwner, after: int | None, limit: int) -> list[Event]:
        if caller.operator:
            return self._store.events(None, after, limit)
        return [each.for_tenant() for each in self._store.events(caller.tenant, after, limit)]

    def put(self, caller: TokenOwner, name: str, body: Mapping[str, Any]) -> Submitted:
        """Check a request and keep it. `answer` tells what came of it."""
        with self._lock:
            held = self._held(caller, now := self._loop.now())
            request = self._version(caller, name, body, held.get(name), now)
            return self._submit(*self._allowed([request], held.values(), now))

    def put_group(self, caller: TokenOwner, group: str, bodies: Mapping[str, Any]) -> Submitted:
        """Add or change members of a group, as one. Members that are not named stay."""
        with self._lock:
            held, members = self._held(caller, now := self._loop.now()), []
            for name, body in bodies.items():
                if not isinstance(body, dict):
                    raise InputError(Mistake((name,), "should be an object with a slice's keys"))
                if body.get("group") not in (None, group):
                    raise InputError(Mistake((name, "group"), "comes from the path. Leave it out"))
                members.append(
                    self._version(caller, name, body | {"group": group}, held.get(name), now)
                )
            return self._submit(*self._allowed(members, held.values(), now))

    def check(
        self,
        caller: TokenOwner,
        bodies: Mapping[str, Mapping[str, Any]],
        assuming: Mapping[str, Mapping[str, Any] | None],
    ) -> dict[str, Slice]:
        """Check requests as `put` would after those in `assuming`, where None ends one."""
        limits, now = self._loop.reloader.latest, self._loop.now()
        held = {
            name: each for name, each in self._held(caller, now).items() if name not in assuming
        }
        for name, body in assuming.items():
            if body is not None:
                held[name] = self._version(caller, name, body, None, now)
        new = [self._version(caller, name, b, held.get(name), now) for name, b in bodies.items()]
        allowed = self._allowed(new, held.values(), now) if new else []
        return {request.name: limits.slice(request) for request in allowed}

    def withdraw(self, caller: TokenOwner, name: str) -> Submitted:
        with self._lock:
            request = self._store.requests.get(name)
            if not (request and caller.sees(request.tenant)):
                self.slice(caller, name)
                raise ForbiddenError(f"{name} is in the testbed file, and only an edit ends it")
            return self._submit(replace(request, withdrawn=True, by=caller.actor))

    def withdraw_group(
        self, caller: TokenOwner, group: str, tenant: str | None = None
    ) -> Submitted:
        """End all the members of one of the caller's groups. An operator may name the `tenant`."""
        owner = tenant if tenant and caller.sees(tenant) else caller.tenant
        with self._lock:
            members = [
                r for r in self._store.requests.values() if (r.tenant, r.group) == (owner, group)
            ]
            if not members or tenant not in (None, owner):
                raise UnknownSliceError("group")
            ended = (replace(each, withdrawn=True, by=caller.actor) for each in members)
            return self._submit(*ended)

    def answer(self, caller: TokenOwner, submitted: Submitted) -> dict[str, SliceStatus]:
        """Each request's status, which is `pending` until enforced. Raises if one is refused."""
        answers = {
            r: future.result() if future.done() else Answer() for r, future in submitted.items()
        }
        loop, limits = self._loop, self._loop.reloader.in_force
        for request, answer in answers.items():
            if refusal := answer.refusal:
                asked = [request, *(r for r in answers if r is not request)]
                held, known = self._store.requests.values(), self._store.statuses
                advice, instead = alternatives(asked, refusal, limits, held, known, loop.now())
                raise ConflictError(Mistake((request.name,), refusal.why.reason + advice), instead)
        statuses = {}
        for request, answer in answers.items():
            status = answer.status or self._status(request, self._store.statuses.get(request.name))
            warnings = [*_doubts(request)]
            if not request.withdrawn and (notice := end_notice(status, limits.of(request.tenant))):
                warnings.append(f"{request.name}: {notice}")
            if status.state == "booked" and loop.outcome:
                warnings += lacks(loop.outcome, limits, request, loop.view)
            statuses[request.name] = _shown(
                caller, status.model_copy(update={"warnings": warnings or None})
            )
        return statuses

    def _held(self, caller: TokenOwner, now: datetime) -> dict[str, SliceRequest]:
        """The caller's requests that have not ended."""
        requests = self._store.requests.items()
        return {n: r for n, r in requests if r.tenant == caller.tenant and not r.ending(now)}

    def _version(
        self,
        caller: TokenOwner,
        name: str,
        body: Mapping[str, Any],
        old: SliceRequest | None,
        now: datetime,
    ) -> SliceRequest:
        """The request in a body. Keys that it omits give up no promise of the `old` one."""
        if not isinstance(condition := body.get("if_it_fits", False), bool | None):
            raise InputError(Mistake((name, "if_it_fits"), "should be true or false"))
        keys = {key: value for key, value in body.items() if key != "if_it_fits"}
        if old and old.starts_at:
            keys = with_booked_times(keys, old.starts_at, old.expires_at, now)
        if old:
            keys = {
                key: old.keys[key] for key in ("preemptible", "within") if key in old.keys
            } | keys
        limits = self._loop.reloader.latest.of(caller.tenant)
        start, end = read_times(name, keys, limits, now, old.starts_at if old else None)
        if keys.get("within") is not None:
            end = end_within(str(keys["within"]), self._held(caller, now).values(), end)
        request = SliceRequest(name, caller.tenant, keys, end, False, start, bool(condition))
        self._check_name(request)
        return replace(request, id=(old or request).id, by=caller.actor)

    def _allowed(
        self, new: list[SliceRequest], held: Collection[SliceRequest], now: datetime
    ) -> list[SliceRequest]:
        """Check new requests against their tenant's limits. A budget may give them an end."""
        limits = self._loop.reloader.latest
        limits.check(new, held, self._store.statuses, stored(self._loop.view, new[0].tenant))
        return Budgets(limits, self._store, now).within(new, held)

    def _submit(self, *requests: SliceRequest) -> Submitted:
        return dict(zip(requests, self._loop.submit(*requests), strict=True))

    def _visible(self, caller: TokenOwner, name: str) -> SliceStatus | None:
        request, status = self._store.requests.get(name), self._store.statuses.get(name)
        if request and caller.sees(request.tenant):
            status = self._status(request, status)
        if not (status and caller.sees(status.tenant)):
            return None
        if status.state == "booked" and (images := self._loop.images(name)):
            status = status.model_copy(update={"images": images})
        return _shown(caller, status)

    def _check_name(self, request: SliceRequest) -> None:
        """Refuse a name in use. It stays in use until its units stop, so no one inherits them."""
        name, reloader = request.name, self._loop.reloader
        other = self._store.requests.get(name)
        filed = name in reloader.latest.testbed.slices or name in reloader.in_force.testbed.slices
        if filed or (other and other.tenant != request.tenant):
            raise ConflictError(Mistake((name,), "that name is taken. Choose another"))

    def _status(self, request: SliceRequest, decided: SliceStatus | None) -> SliceStatus:
        if decided and decided.answers(request) and not request.ending(self._loop.now()):
            return decided
        return self._pending(request, decided)

    def _pending(self, request: SliceRequest, decided: SliceStatus | None) -> SliceStatus:
        """A `pending` status, with the allocation that an earlier version still holds."""
        status = SliceStatus.of(request, "pending", self._loop.controller.simulated)
        if decided and decided.is_of(request):
            held = {"admitted": decided.admitted, "allocation": decided.allocation}
            status = status.model_copy(update=held)
        outcome = self._loop.outcome
        delay = self._loop.stall or (outcome and outcome.deferred.get(request.name))
        images = self._loop.images(request.name)
        pulls = [f"{node} is {i.summary}" for node, i in images.items() if i.state == "pulling"]
        status = status.model_copy(update={"images": images or None})
        reason, detail = delay or Reason("; ".join(pulls) or "the hosts are being changed")
        if ending := request.ending(self._loop.now()):
            reason = f"it is {ending}, and yet to be stopped: {reason}"
        return status.with_state("pending", Reason(reason, detail))


def _doubts(request: SliceRequest) -> Iterator[str]:
    if not request.withdrawn:
        for each in SERVICES[request.service].slice_kind.doubts(request.keys):
            yield str(replace(each, path=(request.name, *each.path)))


def _shown(caller: TokenOwner, status: SliceStatus) -> SliceStatus:
    if status.starts_at and status.source == "api" and "start" not in status.request:
        # An earlier release stored the request without its times.
        asked = with_booked_times(
            status.request, status.starts_at, status.expires_at, status.starts_at
        )
        status = status.model_copy(update={"request": asked})
    return status if caller.operator else status.for_tenant()
