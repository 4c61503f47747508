"""The standard streams of a command that runs over SSH."""

import os
from collections.abc import Callable, Sequence

from sledge.hosts.transport.ssh.connection import SshConnection
from sledge.hosts.transport.ssh.deadline import Deadline
from sledge.hosts.transport.ssh.sockets import CONNECTION_ERRORS, StderrReader

PACKET_BYTES = 32_000


class SshPipe:
    """A `Pipe` to a command on an SSH host. Closing it closes its connection too."""

    def __init__(self, connection: SshConnection, argv: Sequence[str], deadline: Deadline) -> None:
        self._connection = connection
        self._channel = connection.run(os.fsencode(" ".join(map(_quote, argv))), deadline)
        self._channel.settimeout(deadline.seconds)
        self._stderr = StderrReader(lambda: _receive(self._channel.recv_stderr))

    def read(self) -> bytes:
        return _receive(self._channel.recv)

    def write(self, data: bytes) -> None:
        try:
            # In pieces, because sendall copies all that is left after each packet.
            for start in range(0, len(data), PACKET_BYTES):
                self._channel.sendall(data[start : start + PACKET_BYTES])
        except TimeoutError:
            raise TimeoutError("the host has stopped reading") from None
        except CONNECTION_ERRORS:
            raise BrokenPipeError("the connection is closed") from None

    def stderr(self) -> str:
        if self._channel.eof_received or self._channel.closed:
            self._stderr.wait(1)
        return str(self._stderr)

    def close(self) -> None:
        self._connection.close()


def _receive(recv: Callable[[int], bytes]) -> bytes:
    while True:
        try:
            return recv(1 << 20)
        except TimeoutError:
            continue  # A channel has one timeout for both directions, and ours is for writes.
        except CONNECTION_ERRORS:
            return b""


def _quote(word: str) -> str:
    # shlex.quote leaves `=name` unquoted, and zsh would expand it.
    return "'" + word.replace("'", r"'\''") + "'"
