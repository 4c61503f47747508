"""Reach hosts, directly or through gateways that they share."""

import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from weakref import WeakSet

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint, Pipe
from sledge.hosts.transport.ssh.config import Route, resolve
from sledge.hosts.transport.ssh.connection import SshConnection, TurnedAwayError
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.pipe import SshPipe
from sledge.hosts.transport.ssh.sockets import ProxyWire, Wire, connect

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.05, 1.0


class GatewayError(HostError):
    """A failure that already names the gateway at fault."""


class Gateway:
    """The one connection to a jump host. Those who wait for it share the outcome of one dial."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._link: SshConnection | None = None
        self._failure: HostError | None = None

    def link(self, dial: Callable[[], SshConnection], deadline: Deadline) -> SshConnection:
        earlier_failure = self._failure
        if not self._lock.acquire(timeout=deadline.left):
            raise deadline.missed("it did not finish the login", "Check that it is up")
        try:
            # A dozen refused logins in a row is how a lab's gateway comes to ban an address.
            if self._failure and self._failure is not earlier_failure:
                raise self._failure
            if not (self._link and self._link.answers(deadline)):
                self._link = dial()
            return self._link
        except HostError as failure:
            self._failure = failure
            raise
        finally:
            self._lock.release()


class Dialer:
    """Opens pipes to commands on hosts. Any number of threads may use one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._gateways: defaultdict[Endpoint, Gateway] = defaultdict(Gateway)
        self._links: WeakSet[SshConnection] = WeakSet()
        self._closed = threading.Event()

    def open(self, endpoint: Endpoint, argv: Sequence[str]) -> Pipe:
        """Log in and run `argv`, within the endpoint's timeout, or raise HostError."""
        deadline = Deadline(endpoint.timeout)
        return SshPipe(self._dial(endpoint, deadline, ()), argv, deadline)

    def close(self) -> None:
        """End every connection and proxy process, for good."""
        with self._lock:
            self._closed.set()
            links = list(self._links)
        for link in links:
            link.close()

    def _dial(
        self, endpoint: Endpoint, deadline: Deadline, behind: tuple[Endpoint, ...]
    ) -> SshConnection:
        route = resolve(endpoint, deadline, as_gateway=bool(behind))
        pause = FIRST_PAUSE_SECONDS
        while not self._closed.is_set():
            started = time.monotonic()
            try:
                link = SshConnection(self._wire(route, deadline, (*behind, endpoint)), route)
                self._adopt(link)
                link.log_in(deadline)
                return link
            except TurnedAwayError as error:
                # Stop while this is still the error to report, rather than a timeout.
                if deadline.left < 2 * (pause + time.monotonic() - started):
                    raise HostError(str(error)) from None
            self._closed.wait(random.uniform(pause / 2, pause))
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
        raise HostError("the login was abandoned, because sledge is closing its connections.")

    def _adopt(self, link: SshConnection) -> None:
        with self._lock:
            self._links.add(link)
        if self._closed.is_set():
            link.close()

    def _wire(self, route: Route, deadline: Deadline, behind: tuple[Endpoint, ...]) -> Wire:
        if route.proxy_command:
            return ProxyWire(route.proxy_command, deadline.seconds)
        if not (hop := route.gateway):
            return connect(route, deadline)
        if hop in behind[1:]:
            raise GatewayError(
                f"gateway {hop.host}: it is reached through itself. Give it `ProxyJump none`."
            )
        with self._lock:
            gateway = self._gateways[hop]
        try:
            link = gateway.link(lambda: self._dial(hop, deadline, behind), deadline)
            return link.forward(route, deadline)
        except GatewayError:
            raise
        except HostError as error:
            kind = TurnedAwayError if isinstance(error, TurnedAwayError) else GatewayError
            raise kind(f"gateway {hop.host}: {error}") from None
