"""Start and stop the whole server: the control loop and the web server."""

import logging
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from sledge.control import Policy, WatchedFile
from sledge.control.discovery.rentals import database_of
from sledge.errors import InputError, SledgeError
from sledge.hosts import Lab
from sledge.server.api.app import HEADERS, create_app
from sledge.server.api.auth import AppState, is_loopback
from sledge.server.reconcile.config_reload import ConfigReloader
from sledge.server.reconcile.loop import ControlLoop, Timing
from sledge.server.reconcile.surveys import ServingController
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.requests import SliceRequests
from sledge.server.tenancy.tokens import Tokens
from sledge.server.tls import RenewableCertificate

_SHUTDOWN_TIMEOUT = 10
"""Seconds for the calls in progress to be answered, once the server is told to stop."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Listener:
    """Where and how the web server listens."""

    host: str = "127.0.0.1"
    port: int = 0
    certificate: Path | None = None
    key: Path | None = None
    private_metrics: bool = False
    """Ask for a token even of programs on this machine."""


@contextmanager
def serving(
    file: str | Path,
    listener: Listener | None = None,
    mock: Lab | None = None,
    *,
    policy: Policy | None = None,
    timing: Timing | None = None,
) -> Iterator[str]:
    """Serve a testbed in the background, and give the URL. Slices go on running afterwards."""
    listener, timing = listener or Listener(), timing or Timing()
    watched = WatchedFile(file)
    name = watched.testbed().name
    tls = _tls(listener)
    with ExitStack() as stack:
        # Bind now, so that a busy port fails before any host changes. Listen only after the first
        # decision.
        listening = stack.enter_context(_bind(listener))
        controller = stack.enter_context(ServingController(mock, hold="serve"))
        tokens = stack.enter_context(Tokens(name))
        store = stack.enter_context(ServerStore(database_of(controller.state_dir, name).parent))
        reloader = ConfigReloader(watched, store, settle=timing.tick)
        loop = stack.enter_context(
            ControlLoop(controller, reloader, store, policy or Policy(), timing)
        )
        app = AppState(loop, SliceRequests(loop), tokens, listener.private_metrics)
        stack.enter_context(_web_server(app, listening, tls))
        host = f"[{listener.host}]" if ":" in listener.host else listener.host
        yield f"{'https' if tls else 'http'}://{host}:{listening.getsockname()[1]}"


def _tls(listener: Listener) -> ssl.SSLContext | None:
    if not listener.certificate:
        if listener.key:
            raise InputError("--tls-key needs --tls-cert")
        if not is_loopback(listener.host):
            log.warning("tokens will cross the network in the clear. Give --tls-cert and --tls-key")
        return None
    return RenewableCertificate(listener.certificate, listener.key).context


@contextmanager
def _bind(listener: Listener) -> Iterator[socket.socket]:
    family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
    # asyncio turns Nagle's delay off only on sockets that name their protocol.
    with socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listening:
        listening.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listening.bind((listener.host, listener.port))
        except OSError as error:
            where = f"{listener.host}:{listener.port}"
            raise SledgeError(f"cannot listen on {where}: {error.strerror}") from None
        yield listening


@contextmanager
def _web_server(
    app: AppState, listening: socket.socket, tls: ssl.SSLContext | None
) -> Iterator[None]:
    config = uvicorn.Config(
        create_app(app),
        headers=HEADERS,
        ssl_context_factory=(lambda *_: tls) if tls else None,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT,
    )
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[[listening]], name="web server", daemon=True)
    thread.start()
    try:
        while not server.started:
            thread.join(0.01)
            if not thread.is_alive():
                raise SledgeError("the web server did not start")
        yield
    finally:
        app.closing = server.should_exit = True
        thread.join()
