"""Connect to hosts, directly or through shared gateways, and retry while an sshd is busy."""

import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from weakref import WeakSet

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint, LoginRefusedError, Pipe
from sledge.hosts.transport.ssh.config import HostConfig, resolve
from sledge.hosts.transport.ssh.connection import SshConnection
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.pipe import SshPipe
from sledge.hosts.transport.ssh.sockets import ProxySocket, SshSocket, TcpSocket
from sledge.hosts.transport.ssh.tcp import DroppedBeforeLoginError, connect

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.05, 1.0


class GatewayError(HostError):
    """A failure that already names the gateway at fault."""


class GatewayRefusedError(GatewayError, LoginRefusedError):
    """The gateway that it names refused our keys."""


class Gateway:
    """The shared connection to a jump host. Threads that wait together share one login attempt."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._connection: SshConnection | None = None
        self._failure: HostError | None = None

    def connection(self, dial: Callable[[], SshConnection], deadline: Deadline) -> SshConnection:
        earlier_failure = self._failure
        if not self._lock.acquire(timeout=deadline.left):
            raise deadline.missed("it did not finish the login", "Check that it is up")
        try:
            # If a login failed while we waited, do not repeat it: the gateway might ban us.
            if self._failure and self._failure is not earlier_failure:
                raise self._failure
            if not (self._connection and self._connection.is_alive(deadline)):
                self._connection = dial()
            return self._connection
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
        self._connections: WeakSet[SshConnection] = WeakSet()
        self._closed = threading.Event()

    def open(self, endpoint: Endpoint, argv: Sequence[str]) -> Pipe:
        """Log in and run `argv`, within the endpoint's timeout, or raise HostError."""
        deadline = Deadline(endpoint.timeout)
        return SshPipe(self._dial(endpoint, deadline, ()), argv, deadline)

    def close(self) -> None:
        """End every connection and proxy process, and refuse new logins."""
        with self._lock:
            self._closed.set()
            connections = list(self._connections)
        for connection in connections:
            connection.close()

    def _dial(
        self, endpoint: Endpoint, deadline: Deadline, behind: tuple[Endpoint, ...]
    ) -> SshConnection:
        """Log in to `endpoint`. If it is a gateway, `behind` lists the hosts that it leads to."""
        config = resolve(endpoint, deadline, as_gateway=bool(behind))
        pause = FIRST_PAUSE_SECONDS
        while not self._closed.is_set():
            started = time.monotonic()
            try:
                sock = self._open_socket(config, deadline, (*behind, endpoint))
                connection = SshConnection(sock, config)
                self._track(connection)
                connection.log_in(deadline)
                return connection
            except DroppedBeforeLoginError as error:
                # Give up before the deadline, so that the user sees this error and not a timeout.
                if deadline.left < 2 * (pause + time.monotonic() - started):
                    raise HostError(str(error)) from None
            self._closed.wait(random.uniform(pause / 2, pause))
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
        raise HostError("the login was abandoned, because sledge is closing its connections.")

    def _track(self, connection: SshConnection) -> None:
        with self._lock:
            self._connections.add(connection)
        if self._closed.is_set():
            connection.close()

    def _open_socket(
        self, config: HostConfig, deadline: Deadline, behind: tuple[Endpoint, ...]
    ) -> SshSocket:
        if config.proxy_command:
            return ProxySocket(config.proxy_command, deadline.seconds)
        if not (hop := config.gateway):
            return TcpSocket(connect(config, deadline), deadline.seconds)
        if hop in behind[1:]:
            raise GatewayError(
                f"gateway {hop.host}: it is reached through itself. Give it `ProxyJump none`."
            )
        with self._lock:
            gateway = self._gateways[hop]
        try:
            connection = gateway.connection(lambda: self._dial(hop, deadline, behind), deadline)
            return connection.forward(config, deadline)
        except GatewayError:
            raise
        except DroppedBeforeLoginError as error:
            raise DroppedBeforeLoginError(f"gateway {hop.host}: {error}") from None
        except LoginRefusedError as error:
            raise GatewayRefusedError(f"gateway {hop.host}: {error}") from None
        except HostError as error:
            raise GatewayError(f"gateway {hop.host}: {error}") from None
