"""Where a machine is, and the byte pipe to a command that runs on it."""

import sys
from dataclasses import dataclass
from typing import Protocol

from sledge.errors import HostError

LOCAL = "local"


class LoginRefusedError(HostError):
    """An sshd refused our keys. Trying again soon can get the controller's address blocked."""


@dataclass(frozen=True)
class Endpoint:
    """The settings of one login. Those that are None come from OpenSSH's configuration."""

    host: str
    """An ssh alias, `[user@]name[:port]` (an IPv6 address in brackets), or `local`."""
    python: str = "python3"
    config: str | None = None
    user: str | None = None
    port: int | None = None
    identity_file: str | None = None
    known_hosts: str | None = None
    jump: str | None = None
    timeout: float = 15.0
    """Seconds allowed for logging in, and for silence from a host that should be answering."""

    @property
    def interpreter(self) -> str:
        """The Python to run. For `local` the default is our own, which has psutil."""
        is_default = (self.host, self.python) == (LOCAL, Endpoint.python)
        return sys.executable if is_default else self.python


class Pipe(Protocol):
    """The standard streams of one running command. One thread may read while another writes."""

    def read(self) -> bytes:
        """Wait for output and return it. Returns nothing once the command or pipe has ended."""

    def write(self, data: bytes) -> None:
        """Send all of `data`, or raise OSError within the endpoint's timeout."""

    def stderr(self) -> str:
        """The end of what it wrote to standard error."""

    def close(self) -> None:
        """End its input and its connection. Never blocks for long, and wakes a waiting `read`."""
