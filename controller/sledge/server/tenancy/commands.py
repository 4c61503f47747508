"""Run a tenant's command in a container of its own image."""

import secrets
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from sledge.control.access.commands import check_command
from sledge.errors import InputError, Mistake
from sledge.hosts import Container, Site
from sledge.hosts.access import HostAccess
from sledge.loading.tenant_keys import ForbiddenError, brings_own_program
from sledge.server.reconcile.loop import ControlLoop
from sledge.server.storage.models import SliceStatus
from sledge.server.tenancy.requests import ConflictError


@dataclass
class TenantCommand:
    """A command that has been started. On the mock it has no `host`, and ends at once."""

    node: str
    host: HostAccess | None
    id: str = field(default_factory=lambda: secrets.token_hex(16))
    writing: threading.Lock = field(default_factory=threading.Lock)
    """Held by the one call that may send input."""

    def read(self) -> tuple[list[tuple[int, bytes]], int | None]:
        """Wait for pieces of output, each with its file descriptor, or else for the exit code."""
        return self.host.read_output() if self.host else ([], 0)

    def write(self, data: bytes) -> bool:
        """Write to its input, or close that if `data` is empty. False once it is closed."""
        return bool(self.host and self.host.write_input(data))


@contextmanager
def started(
    loop: ControlLoop,
    status: SliceStatus,
    node: str | None,
    words: Sequence[str],
    env: Mapping[str, str],
) -> Iterator[TenantCommand]:
    """Start a command in a slice's container. Leaving the block ends it, if it still runs."""
    check_command(words, env)
    site, container = _container(loop, status, node)
    if loop.controller.simulated:
        yield TenantCommand(site.node, None)
        return
    with loop.controller.sessions.own(site) as host:
        host.start_command(words, env, False, container)
        yield TenantCommand(site.node, host)


def _container(loop: ControlLoop, status: SliceStatus, node: str | None) -> tuple[Site, Container]:
    name, view = status.name, loop.view
    if not (status.source == "api" and brings_own_program(status.request)):
        cause = "takes no commands, since it does not run an image that a tenant brought"
        raise ForbiddenError(Mistake((name,), cause))
    # A unit's own record decides, since it may still be that of an earlier request.
    running = {
        unit.node: unit
        for seen in view.seen
        if seen.running and isinstance(unit := seen.unit, Container) and unit.isolation
        if (rental := unit.rentals.get(name)) and rental.get("tenant") == status.tenant
        if brings_own_program(rental.get("keys", {}))
    }
    if not (running and view.survey):
        raise ConflictError(Mistake((name,), f"is {status.state}, and has no running container"))
    if node is None and len(running) == 1:
        [node] = running
    if node not in running:
        mistake = Mistake((name, "node"), f"must be one that it runs on: {', '.join(running)}")
        raise InputError(mistake) if node else ConflictError(mistake)
    return view.survey.current[node], running[node]
