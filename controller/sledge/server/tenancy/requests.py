"""List, submit and withdraw slice requests on behalf of a token's owner."""

import threading
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.reconcile.loop import Answer, ControlLoop
from sledge.server.storage.models import Event, Reason, SliceRequest, SliceStatus
from sledge.server.tenancy.alternatives import alternatives, lacks
from sledge.server.tenancy.rental_times import read_times, with_booked_times
from sledge.server.tenancy.tokens import TokenOwner


class ConflictError(InputError):
    """The request is allowed, but cannot be met as things are."""

    def __init__(self, mistake: Mistake, extra: Mapping[str, Any] | None = None) -> None:
        super().__init__(mistake)
        self.extra = dict(extra or {})
        """JSON fields that tell what could be had instead."""


class UnknownSliceError(InputError):
    """The caller has no such slice. It does not reveal whether another tenant has."""

    def __init__(self) -> None:
        super().__init__("you have no slice of that name")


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

    def put(
        self, caller: TokenOwner, name: str, body: Mapping[str, Any]
    ) -> tuple[SliceRequest, Future[Answer]]:
        """Check a request and keep it. `answer` tells what came of it."""
        limits, now = self._loop.reloader.latest, self._loop.now()
        if not isinstance(condition := body.get("if_it_fits", False), bool | None):
            raise InputError(Mistake((name, "if_it_fits"), "should be true or false"))
        keys = {key: value for key, value in body.items() if key != "if_it_fits"}
        with self._lock:
            own = (each for each in self._store.requests.values() if each.tenant == caller.tenant)
            held = {each.name: each for each in own if not each.ending(now)}
            # A change gives up a promise only if it says so.
            if (old := held.pop(name, None)) and old.starts_at:
                keys = with_booked_times(keys, old.starts_at, old.expires_at, now)
            if old and "preemptible" in old.keys:
                keys.setdefault("preemptible", old.keys["preemptible"])
            start, end = read_times(
                name, keys, limits.of(caller.tenant), now, old.starts_at if old else None
            )
            request = SliceRequest(name, caller.tenant, keys, end, False, start, bool(condition))
            request = replace(request, id=old.id) if old else request
            self._check_name(request)
            limits.check(request, held.values())
            return request, self._loop.submit(request)

    def withdraw(self, caller: TokenOwner, name: str) -> tuple[SliceRequest, Future[Answer]]:
        with self._lock:
            request = self._store.requests.get(name)
            if not (request and caller.sees(request.tenant)):
                self.slice(caller, name)
                raise ForbiddenError(f"{name} is in the testbed file, and only an edit ends it")
            request = replace(request, withdrawn=True)
            return request, self._loop.submit(request)

    def answer(
        self, caller: TokenOwner, request: SliceRequest, result: Answer | None
    ) -> SliceStatus:
        """A request's status after its decision, or `pending` if that is not enforced yet."""
        if result and (refusal := result.refusal):
            limits, requests = self._loop.reloader.in_force, self._store.requests.values()
            advice, instead = alternatives(request, refusal, limits, requests, self._loop.now())
            raise ConflictError(Mistake((request.name,), refusal.why.reason + advice), instead)
        stored = self._store.statuses.get(request.name)
        status = (result and result.status) or self._status(request, stored)
        if status.state == "booked" and (outcome := self._loop.outcome):
            status = status.model_copy(
                update={
                    "warnings": lacks(
                        outcome, self._loop.reloader.in_force, request, self._loop.view
                    )
                    or None
                }
            )
        return _shown(caller, status)

    def _visible(self, caller: TokenOwner, name: str) -> SliceStatus | None:
        request, status = self._store.requests.get(name), self._store.statuses.get(name)
        if request and caller.sees(request.tenant):
            status = self._status(request, status)
        return _shown(caller, status) if status and caller.sees(status.tenant) else None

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
        reason, detail = delay or Reason("the hosts are being changed")
        if ending := request.ending(self._loop.now()):
            reason = f"it is {ending}, and yet to be stopped: {reason}"
        return status.with_state("pending", Reason(reason, detail))


def _shown(caller: TokenOwner, status: SliceStatus) -> SliceStatus:
    if status.starts_at and status.source == "api" and "start" not in status.request:
        # An earlier release stored the request without its times.
        asked = with_booked_times(
            status.request, status.starts_at, status.expires_at, status.starts_at
        )
        status = status.model_copy(update={"request": asked})
    return status if caller.operator else status.for_tenant()
