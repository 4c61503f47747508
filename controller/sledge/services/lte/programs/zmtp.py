"""The part of ZeroMQ's wire protocol (ZMTP 3.0) that a request and its reply need.

The broker uses this instead of pyzmq for three reasons. A node needs no extra package. A closed
connection is seen at once, where ZeroMQ would hide it. And samples are sent without being copied,
which is most of the broker's work.
"""

from __future__ import annotations

import os
import select
import socket
from typing import Callable, Sequence

_GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
_MORE, _LONG, _COMMAND = 1, 2, 4
_DELIMITER = bytes([_MORE, 0])  # the empty frame that opens each request and each reply
_REQUEST = _DELIMITER + b"\x00\x01\xff"
_REQUESTS = 16
_BUFFER_BYTES = 1 << 20


class Loop:
    """Calls each registered socket's handler with the events that the socket is ready for."""

    def __init__(self) -> None:
        self.poller = select.epoll()
        self._handlers: dict[int, Callable[[int], None]] = {}

    def add(self, sock: socket.socket, handler: Callable[[int], None]) -> None:
        sock.setblocking(False)
        self.poller.register(sock, select.EPOLLIN)
        self._handlers[sock.fileno()] = handler

    def close(self, sock: socket.socket) -> None:
        self._handlers.pop(sock.fileno(), None)
        sock.close()

    def run_once(self, timeout: float) -> bool:
        """Tell whether any socket became ready within the timeout."""
        ready = self.poller.poll(timeout)
        for number, events in ready:
            if number in self._handlers:
                self._handlers[number](events)
        return bool(ready)


class Connection:
    """One end of a connection between a REQ socket and a REP socket. It never blocks.

    A REQ end keeps many requests open, so that its peer never waits for one. A REP socket answers
    them in turn. `on_message` must copy what it wants to keep.
    """

    def __init__(
        self,
        loop: Loop,
        sock: socket.socket,
        kind: bytes,
        on_message: Callable[[memoryview], None],
        on_close: Callable[[], None],
    ) -> None:
        self._loop, self._socket, self._asks = loop, sock, kind == b"REQ"
        self._on_message, self._on_close = on_message, on_close
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._start, self._end = len(_GREETING), 0  # the peer's greeting is skipped
        self._open_requests = 0
        self._file, self._events = -1, select.EPOLLIN
        self._unsent: list[tuple[int, int]] = []
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        loop.add(sock, self._handle)
        ready = b"\x05READY\x0bSocket-Type" + len(kind).to_bytes(4, "big") + kind
        self._write(_GREETING + bytes([_COMMAND, len(ready)]) + ready)

    def send(self, file: int, spans: Sequence[tuple[int, int]]) -> None:
        """Send parts of a file, each a start and a size, as one message. They are not copied."""
        size = sum(size for _, size in spans)
        self._write(_DELIMITER + bytes([_LONG]) + size.to_bytes(8, "big"))
        self._file, self._unsent = file, list(spans)
        self._flush()

    def close(self) -> None:
        self._loop.close(self._socket)

    def _write(self, short: bytes) -> None:
        """The peer has read nearly all that came before, so a few bytes always fit."""
        try:
            self._socket.send(short)
        except ConnectionError:
            self._unsent = []  # and the next read reports it

    def _flush(self) -> None:
        try:
            while self._unsent:
                start, size = self._unsent[0]
                sent = os.sendfile(self._socket.fileno(), self._file, start, size)
                self._unsent[:1] = [(start + sent, size - sent)] if sent < size else []
        except BlockingIOError:
            pass
        except ConnectionError:
            self._unsent = []
        events = select.EPOLLIN | select.EPOLLOUT if self._unsent else select.EPOLLIN
        if events != self._events:
            self._events = events
            self._loop.poller.modify(self._socket, events)

    def _handle(self, events: int) -> None:
        if events & select.EPOLLOUT:
            self._flush()
        if self._end == len(self._buffer):
            self._buffer = memoryview(bytearray(self._buffer) + bytes(self._end))
        try:
            count = self._socket.recv_into(self._buffer[self._end :])
        except BlockingIOError:
            return
        except ConnectionError:
            count = 0
        if count:
            self._end += count
            self._read_frames()
        else:
            self._on_close()

    def _read_frames(self) -> None:
        buffer, end = self._buffer, self._end
        while self._start + 2 <= end:
            flags = buffer[self._start]
            body = self._start + (9 if flags & _LONG else 2)
            stop = body + int.from_bytes(buffer[self._start + 1 : body], "big")
            if stop > end:
                break
            self._start = stop
            if flags & _MORE:
                continue
            if not flags & _COMMAND:
                self._open_requests -= 1
                self._on_message(buffer[body:stop])
            if self._asks and self._open_requests < _REQUESTS:  # first after the peer's READY
                self._write(_REQUEST * _REQUESTS)
                self._open_requests += _REQUESTS
        if 0 < self._start <= end:  # move the unfinished frame, if any, to the front
            self._end = end - self._start
            buffer[: self._end] = buffer[self._start : end]
            self._start = 0
