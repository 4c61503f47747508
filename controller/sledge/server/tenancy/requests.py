"""List, submit and withdraw slice requests on behalf of a token's owner."""

import threading
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.reconcile.loop import ControlLoop, RoundResult
from sledge.server.storage.models import Event, Explanation, SliceRequest, SliceStatus
from sledge.server.tenancy.rental_times import TIME_KEYS, read_times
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
        requests, decided = self._store.requests, self._loop.statuses
        statuses = {name: each for name, each in decided.items() if caller.sees(each.tenant)}
        for name, request in requests.items():
            if caller.sees(request.tenant):
                statuses[name] = self._status(request, decided.get(name))
        return {name: _shown(caller, statuses[name]) for name in sorted(statuses)}

    def slice(self, caller: TokenOwner, name: str) -> SliceStatus:
        if status := self.slices(caller).get(name):
            return status
        raise UnknownSliceError

    def events(self, caller: TokenOwner, after: int | None, limit: int) -> list[Event]:
        if caller.operator:
            return self._store.events(None, after, limit)
        return [each.for_tenant() for each in self._store.events(caller.tenant, after, limit)]

    def put(
        self, caller: TokenOwner, name: str, body: Mapping[str, Any]
    ) -> tuple[SliceRequest, Future[RoundResult]]:
        """Check a request and keep it. `answer` tells what came of it."""
        limits, now = self._loop.reloader.latest, self._loop.now()
        keys = {key: value for key, value in body.items() if key not in (*TIME_KEYS, "if_it_fits")}
        if not isinstance(condition := body.get("if_it_fits", False), bool | None):
            raise InputError(Mistake((name, "if_it_fits"), "should be true or false"))
        with self._lock:
            held = [r for r in self._store.requests.values() if r.tenant == caller.tenant]
            held = [each for each in held if not each.ending(now)]
            old = next((each for each in held if each.name == name), None)
            start, end = read_times(
                name, body, limits.of(caller.tenant), now, old.starts_at if old else None
            )
            request = SliceRequest(name, caller.tenant, keys, end, False, start, bool(condition))
            request = replace(request, id=old.id) if old else request
            self._check_name(request)
            limits.check(request, (each for each in held if each is not old))
            return request, self._loop.submit(request)

    def withdraw(self, caller: TokenOwner, name: str) -> tuple[SliceRequest, Future[RoundResult]]:
        with self._lock:
            request = self._store.requests.get(name)
            if not (request and caller.sees(request.tenant)):
                self.slice(caller, name)
                raise ForbiddenError(f"{name} is in the testbed file, and only an edit ends it")
            request = replace(request, withdrawn=True)
            return request, self._loop.submit(request)

    def answer(
        self, caller: TokenOwner, request: SliceRequest, result: RoundResult | None
    ) -> SliceStatus:
        """A request's status after its decision, or `pending` if there was none."""
        if result is None or result.stall:
            status = self._store.statuses.get(request.name)
            return _shown(caller, self._pending(request, status))
        if request.name in result.deferred:
            return _shown(caller, self._status(request, result.statuses.get(request.name)))
        if refusal := result.refusals.get(request.name):
            raise ConflictError(Mistake((request.name,), refusal.why.reason), refusal.instead)
        return _shown(caller, result.statuses[request.name])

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
        delay = self._loop.stall or self._loop.deferred.get(request.name)
        reason, detail = delay or Explanation("a decision is under way")
        if ending := request.ending(self._loop.now()):
            reason = f"it is {ending}, and yet to be stopped: {reason}"
        return status.with_state("pending", Explanation(reason, detail))


def _shown(caller: TokenOwner, status: SliceStatus) -> SliceStatus:
    return status if caller.operator else status.for_tenant()
