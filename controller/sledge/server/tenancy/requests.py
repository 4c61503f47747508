"""What the bearer of a token can see and do, apart from HTTP."""

import threading
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import replace
from datetime import timedelta
from typing import Any

from sledge.errors import InputError, Mistake
from sledge.server.reconcile.loop import ControlLoop, Outcome
from sledge.server.storage.models import Event, Request, Standing, Trouble, now
from sledge.server.tenancy.limits import ForbiddenError
from sledge.server.tenancy.tokens import Bearer


class ConflictError(InputError):
    """The request is allowed, but cannot be met as things are."""


class UnknownSliceError(InputError):
    """The same whether the name is free or another tenant's."""

    def __init__(self) -> None:
        super().__init__("you have no slice of that name")


class Desk:
    def __init__(self, loop: ControlLoop) -> None:
        self._loop = loop
        self._store = loop.store
        self._lock = threading.Lock()  # two requests must not both take the last of a limit

    def slices(self, bearer: Bearer) -> dict[str, Standing]:
        requests, decided = self._store.requests, self._store.standings
        standings = {name: each for name, each in decided.items() if bearer.sees(each.tenant)}
        for name, request in requests.items():
            if bearer.sees(request.tenant):
                standings[name] = self._standing(request, decided.get(name))
        return {name: _shown(bearer, standings[name]) for name in sorted(standings)}

    def slice(self, bearer: Bearer, name: str) -> Standing:
        if standing := self.slices(bearer).get(name):
            return standing
        raise UnknownSliceError

    def events(self, bearer: Bearer, after: int | None, limit: int) -> list[Event]:
        if bearer.operator:
            return self._store.events(None, after, limit)
        return [each.for_tenant() for each in self._store.events(bearer.tenant, after, limit)]

    def put(
        self, bearer: Bearer, name: str, body: Mapping[str, Any]
    ) -> tuple[Request, Future[Outcome]]:
        """Check a request and keep it. `answer` tells what came of it."""
        terms, keys = self._loop.edits.latest, dict(body)
        seconds = terms.duration(bearer.tenant, name, keys.pop("duration", None))
        end = now() + timedelta(seconds=seconds) if seconds else None
        request = Request(name, bearer.tenant, keys, end)
        with self._lock:
            self._claim(request)
            own = [
                each
                for each in self._store.requests.values()
                if each.tenant == request.tenant and each.name != name and not each.ending(now())
            ]
            terms.check(request, own)
            return request, self._loop.submit(request)

    def withdraw(self, bearer: Bearer, name: str) -> tuple[Request, Future[Outcome]]:
        with self._lock:
            request = self._store.requests.get(name)
            if not (request and bearer.sees(request.tenant)):
                self.slice(bearer, name)
                raise ForbiddenError(f"{name} is in the testbed file, and only an edit ends it")
            request = replace(request, withdrawn=True)
            return request, self._loop.submit(request)

    def answer(self, bearer: Bearer, request: Request, outcome: Outcome | None) -> Standing:
        """How a request stands after its decision, or without one."""
        if outcome is None or outcome.stall:
            standing = self._store.standings.get(request.name)
            return _shown(bearer, self._pending(request, standing))
        if refusal := outcome.refusals.get(request.name):
            raise ConflictError(Mistake((request.name,), refusal.reason))
        return _shown(bearer, outcome.standings[request.name])

    def _claim(self, request: Request) -> None:
        """A name is its tenant's until its units have gone, so that no one inherits them."""
        name, edits = request.name, self._loop.edits
        other = self._store.requests.get(name)
        filed = name in edits.latest.testbed.slices or name in edits.in_force.testbed.slices
        if filed or (other and other.tenant != request.tenant):
            raise ConflictError(Mistake((name,), "that name is taken. Choose another"))

    def _standing(self, request: Request, decided: Standing | None) -> Standing:
        if (
            decided
            and decided.is_of(request)
            and (decided.request, decided.expires_at) == (request.keys, request.expires_at)
            and not request.ending(now())
        ):
            return decided
        return self._pending(request, decided)

    def _pending(self, request: Request, decided: Standing | None) -> Standing:
        """The request, with whatever an earlier version of it still holds."""
        standing = Standing.of(request, "pending", self._loop.controller.simulated)
        if decided and decided.is_of(request):
            held = {"admitted": decided.admitted, "allocation": decided.allocation}
            standing = standing.model_copy(update=held)
        reason, detail = self._loop.stall or Trouble("a decision is under way")
        if ending := request.ending(now()):
            reason = f"it is {ending}, and yet to be stopped: {reason}"
        return standing.now("pending", Trouble(reason, detail))


def _shown(bearer: Bearer, standing: Standing) -> Standing:
    return standing if bearer.operator else standing.for_tenant()
