"""The backend that opens sessions, real or mock, and the pool that keeps them open."""

import os
import threading
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

from sledge.errors import HostError
from sledge.hosts.helper.system import DEFAULT_PYTHON
from sledge.hosts.transport.bundle import BOOTSTRAP
from sledge.hosts.transport.endpoint import LOCAL, Endpoint, LoginRefusedError
from sledge.hosts.transport.local import LocalPipe
from sledge.hosts.transport.session import PipeSession, Session

if TYPE_CHECKING:
    from sledge.hosts.transport.ssh import Dialer

Item = TypeVar("Item")
Result = TypeVar("Result")

_REDIAL_SECONDS = 0.1
"""Seconds to wait for a host that is probably still down."""
REFUSED_SECONDS = 60
"""How long a refused login is not tried again. OpenSSH 9.8 and later charge an address 5 s for
each, and block it, for every user, once it owes 15 s."""


class Lab(Protocol):
    """A backend: the machines of a testbed, real or mock. `--dry-run` replaces only this."""

    @property
    def simulated(self) -> bool: ...

    @property
    def state_dir(self) -> Path:
        """Where the controller stores what it knows of these machines."""

    def connect(self, endpoint: Endpoint) -> Session: ...

    def close(self) -> None: ...


def state_dir() -> Path:
    """The folder for the controller's own files, such as rosters and the server's databases."""
    if moved := os.environ.get("SLEDGE_STATE_DIR"):
        return Path(moved)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "sledge"


class RealLab:
    """The backend for real hosts, which it reaches over SSH or as a local process."""

    simulated = False

    def __init__(self) -> None:
        self._dialer: Dialer | None = None
        self._lock = threading.Lock()

    @property
    def state_dir(self) -> Path:
        return state_dir()

    def log_in_early(self, endpoints: Iterable[Endpoint]) -> None:
        """Do nothing, since `connect` logs in. Kept for programs that call this released method."""

    def connect(self, endpoint: Endpoint) -> Session:
        argv = [endpoint.interpreter, "-c", BOOTSTRAP, "sledge-helper"]
        if endpoint.host != LOCAL:
            return PipeSession(self._ssh().open(endpoint, argv), endpoint)
        python = endpoint.interpreter if endpoint.python == Endpoint.python else ""
        return PipeSession(LocalPipe(argv, {DEFAULT_PYTHON: python}), endpoint)

    def _ssh(self) -> "Dialer":
        with self._lock:
            if self._dialer is None:
                from sledge.hosts.transport.ssh import Dialer

                self._dialer = Dialer()
            return self._dialer

    def close(self) -> None:
        if self._dialer:
            self._dialer.close()


class ConnectionPool:
    """A pool of sessions: one for each login, opened when needed and again after it is lost."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._dials: dict[Endpoint, Future[Session]] = {}
        self._errors: dict[Endpoint, str] = {}
        self._dialled_at: dict[Endpoint, float] = {}
        self._lock = threading.Lock()
        self.closed = False

    def to(self, endpoint: Endpoint, *, patient: bool = True) -> Session:
        """Return the open session of a login, or open one.

        Unless `patient`, a host that has failed before fails again at once, while a new login is
        tried in the background. A login that was refused fails again, untried, for a minute.
        """
        with self._lock:
            if self.closed:
                raise HostError("the connection has been closed")
            dial = self._dials.get(endpoint)
            if dial and dial.done() and (dial.exception() or not dial.result().is_open):
                self._errors[endpoint] = str(dial.exception() or "the connection was lost")
                is_recent = time.monotonic() - self._dialled_at[endpoint] < REFUSED_SECONDS
                if is_recent and isinstance(dial.exception(), LoginRefusedError):
                    raise HostError(self._errors[endpoint])
                dial = None
            if dial is None:
                self._dialled_at[endpoint] = time.monotonic()
                dial = self._dials[endpoint] = in_background(self._lab.connect, endpoint)
        try:
            return dial.result(None if patient or endpoint not in self._errors else _REDIAL_SECONDS)
        except TimeoutError:
            raise HostError(self._errors.get(endpoint, "the connection was lost")) from None

    def drop(self, endpoints: Collection[Endpoint]) -> None:
        """Close the sessions of logins that are no longer needed."""
        for endpoint in endpoints:
            with self._lock:
                dial = self._dials.pop(endpoint, None)
                self._errors.pop(endpoint, None)
                self._dialled_at.pop(endpoint, None)
            if dial:
                dial.add_done_callback(_hang_up)

    def close(self) -> None:
        """Close every session, and refuse new ones to threads that are still running."""
        with self._lock:
            self.closed = True
            dials, self._dials = self._dials, {}
        # In parallel, since closing a session waits for its connection's thread.
        hang_ups = [
            in_background(lambda dial: dial.add_done_callback(_hang_up), dial)
            for dial in dials.values()
        ]
        wait(hang_ups)


def _hang_up(dial: Future[Session]) -> None:
    if not dial.exception():
        dial.result().close()


def in_background(function: Callable[[Item], Result], item: Item) -> Future[Result]:
    """Call a function in a daemon thread, which unlike a pool's does not delay the exit."""
    future: Future[Result] = Future()

    def call() -> None:
        try:
            future.set_result(function(item))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future
