"""Look up a host's addresses and connect to one, within a login's deadline."""

import socket
from collections.abc import Sequence
from functools import partial
from typing import Any

from sledge.errors import HostError
from sledge.hosts.transport.backend import in_background
from sledge.hosts.transport.ssh.config import HostConfig
from sledge.hosts.transport.ssh.deadline import Deadline


class DroppedBeforeLoginError(HostError):
    """The sshd closed the connection before the login, as a busy one does. It can be retried."""


def connect(config: HostConfig, deadline: Deadline) -> socket.socket:
    """Open a TCP connection to the first of the host's addresses that answers."""
    addresses = _look_up(config, deadline)
    failure = OSError()
    for tried, (family, kind, protocol, _, address) in enumerate(addresses):
        try:
            with socket.socket(family, kind, protocol) as attempt:
                attempt.settimeout(deadline.left / (len(addresses) - tried))
                attempt.connect(address)
                return attempt.dup()
        except OSError as error:
            failure = error
    if isinstance(failure, TimeoutError):
        raise deadline.missed(f"{config.address} did not answer", "Check that it is up")
    raise HostError(
        f"cannot connect to {config.address} ({failure.strerror}). "
        "Check that it is up and that sshd listens on that port."
    )


def _look_up(config: HostConfig, deadline: Deadline) -> Sequence[Any]:
    ask = partial(socket.getaddrinfo, config.hostname, config.port, config.family)
    # The resolver takes no timeout and cannot be interrupted, so it runs in a daemon thread.
    answer = in_background(ask, socket.SOCK_STREAM)
    try:
        return answer.result(deadline.left)
    except TimeoutError:
        raise deadline.missed(f"{config.hostname} was not resolved", "Check your DNS") from None
    except (OSError, UnicodeError):
        raise HostError(
            f"the name {config.hostname} does not resolve. "
            "Check its spelling, or give it a HostName in your ssh configuration."
        ) from None
