"""As much of ZeroMQ as the sample broker needs: a REQ or REP socket with one peer.

This speaks the wire protocol (ZMTP 3.0) over plain sockets, so that a node needs no ZeroMQ package
and the broker sees at once when a program closes its connection.
"""

from __future__ import annotations

import socket
from collections import deque
from itertools import islice
from typing import Generator, Iterator

GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
# A frame is a byte of flags, its size and its body. The size takes 8 bytes if _LONG is set, or 1.
_LONG, _COMMAND = 2, 4
_DELIMITER = b"\x01\x00"  # the empty frame before each request and each reply

_MAX_MESSAGE_BYTES = 1 << 25  # srsLTE's own buffers hold 25 MB
_MAX_PARTS = 1024  # of one call to sendmsg
_SEND_BUFFER_BYTES = 1 << 20
_CONNECT_SECONDS = 0.1


def pop_bytes(queue: deque[memoryview], most: int) -> memoryview:
    """Take the first block from a queue, or its first `most` bytes if it is longer."""
    block = queue.popleft()
    if len(block) > most:
        queue.appendleft(block[most:])
    return block[:most]


class Endpoint:
    """An address as ZeroMQ writes it: `tcp://HOST:PORT`, or `ipc://@NAME` (an abstract socket)."""

    def __init__(self, text: str) -> None:
        self._address: str | tuple[str, int]
        scheme, _, rest = text.partition("://")
        host, _, port = rest.rpartition(":")
        if scheme == "ipc" and rest.startswith("@"):
            self._family, self._address = socket.AF_UNIX, f"\0{rest[1:]}"
        elif scheme == "tcp" and host and port.isdecimal() and int(port) < 1 << 16:
            self._family, self._address = socket.AF_INET, (host, int(port))
        else:
            raise ValueError(f"{text} is neither tcp://HOST:PORT nor ipc://@NAME")

    def listen(self) -> socket.socket:
        listener = socket.socket(self._family)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(self._address)
        listener.listen()
        listener.setblocking(False)
        return listener

    def connect(self) -> socket.socket | None:
        """None if nothing listens there yet."""
        sock = socket.socket(self._family)
        sock.settimeout(_CONNECT_SECONDS)
        if sock.connect_ex(self._address) == 0:
            return sock
        sock.close()
        return None


class Connection:
    """Our end of a connection, as a socket of `kind` REQ or REP. No method blocks.

    `receive` and `flush` raise OSError once the peer has closed it or has broken the protocol.
    """

    def __init__(self, sock: socket.socket, kind: bytes) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        if sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = sock
        self.ready = False
        """Whether the peer has finished its handshake, and so accepts messages."""
        ready = b"\x05READY\x0bSocket-Type" + len(kind).to_bytes(4, "big") + kind
        self.unsent = deque([memoryview(GREETING + bytes([_COMMAND, len(ready)]) + ready)])
        self._messages = self._parse()

    def fileno(self) -> int:
        return self.socket.fileno()

    def receive(self) -> Iterator[memoryview]:
        """The messages that have arrived whole since the last call."""
        while (message := next(self._messages)) is not None:
            yield memoryview(message)

    def request(self, count: int) -> None:
        """Queue this many requests of one byte for `flush`."""
        self.unsent.append(memoryview((_DELIMITER + b"\x00\x01\xff") * count))

    def reply(self, parts: list[memoryview]) -> None:
        """Queue one reply, made of these parts, for `flush`."""
        header = _DELIMITER + bytes([_LONG]) + sum(map(len, parts)).to_bytes(8, "big")
        self.unsent.extend([memoryview(header), *filter(None, parts)])

    def flush(self) -> None:
        """Write as much of the queue as the socket takes."""
        while self.unsent:
            try:
                sent = self.socket.sendmsg(islice(self.unsent, _MAX_PARTS))
            except BlockingIOError:
                return
            while sent:
                sent -= len(pop_bytes(self.unsent, sent))

    def _parse(self) -> Iterator[bytes | None]:
        """Yield each message, and None whenever the socket has nothing more to read."""
        handshake = yield from self._read(len(GREETING) + 2)
        yield from self._read(handshake[-1])  # the body of its READY command
        self.ready = True
        while True:
            header = yield from self._read(4)
            delimiter, flags, size = header[:2], header[2], header[3]
            if flags == _LONG:
                size = int.from_bytes(header[3:] + (yield from self._read(7)), "big")
            if delimiter != _DELIMITER or flags not in (0, _LONG) or size > _MAX_MESSAGE_BYTES:
                raise ConnectionError("it sent a frame that no ZeroMQ radio sends")
            yield (yield from self._read(size))

    def _read(self, size: int) -> Generator[None, None, bytes]:
        """Return the next `size` bytes, yielding for as long as some of them have not arrived."""
        data = b""
        while len(data) < size:
            try:
                more = self.socket.recv(size - len(data))
            except BlockingIOError:
                yield
                continue
            if not more:
                raise ConnectionError("it closed the connection")
            data += more
        return data
