"""The sample broker's side of one program's ZeroMQ radio.

The program's transmitter is a REP socket, bound to its `tx_port`. Its receiver is a REQ socket that
connects to its `rx_port`. A request is one byte, and a reply is any number of complex64 samples.
"""

from __future__ import annotations

import contextlib
import os
import socket
from collections import deque

from .zeromq import Connection, Endpoint

SAMPLE_BYTES = 8
_OPEN_REQUESTS = 16
"""Requests are sent this many at a time and in advance, so that a transmitter never waits."""


class Radio:
    """The connections to the base station or to one UE. The program may come and go."""

    def __init__(self, name: str, tx_port: str, rx_port: str) -> None:
        self.name = name
        self._tx_port = Endpoint(tx_port)
        self._listener = Endpoint(rx_port).listen()
        self._transmitter: Connection | None = None
        self._receiver: Connection | None = None
        self._reset()

    def _reset(self) -> None:
        """Close the connections. The next program to connect counts its samples from zero."""
        for connection in self.connections:
            connection.socket.close()
        self._transmitter = self._receiver = None
        self._reply: list[memoryview] = []
        self._wants_samples = False
        self._open_requests = 0
        self.given = self.taken = 0
        """The bytes of samples queued for the program, and read from it."""
        self.origin: int | None = None
        """For a UE that is on the air, the cell's position at which the UE's own count starts."""
        self.uplink: deque[memoryview] = deque()
        """A UE's blocks of samples that are yet to be added to the others'."""

    @property
    def connections(self) -> list[Connection]:
        return [each for each in (self._transmitter, self._receiver) if each]

    def connect(self) -> None:
        """Accept the program's receiver, which shows that it runs, then reach its transmitter."""
        with contextlib.suppress(BlockingIOError):
            accepted = self._listener.accept()[0]
            self._reset()
            self._receiver = Connection(accepted, b"REP")
        if self._receiver and not self._transmitter and (sock := self._tx_port.connect()):
            self._transmitter = Connection(sock, b"REQ")

    def close(self) -> None:
        self._reset()
        self._listener.close()

    def read(self, readable: list[Connection]) -> list[memoryview]:
        """Return the blocks of samples that the program has sent, and note if it asks for any."""
        blocks = []
        try:
            if self._receiver and self._receiver in readable and [*self._receiver.receive()]:
                self._wants_samples = True
            if self._transmitter and self._transmitter in readable:
                blocks = [*self._transmitter.receive()]
            if any(len(block) % SAMPLE_BYTES for block in blocks):
                raise ConnectionError("it sent part of a sample")
        except OSError as error:
            self._drop(error)
            return []
        self._open_requests -= len(blocks)
        return blocks

    def give(self, samples: memoryview) -> None:
        """Queue samples for the program's receiver."""
        self._reply.append(samples)
        self.given += len(samples)

    def write(self, least: int) -> None:
        """Ask the transmitter for more, and answer the receiver if `least` bytes are queued."""
        if self._transmitter and self._transmitter.ready and self._open_requests < _OPEN_REQUESTS:
            self._transmitter.request(_OPEN_REQUESTS)
            self._open_requests += _OPEN_REQUESTS
        if self._receiver and self._wants_samples and sum(map(len, self._reply)) >= least:
            self._receiver.reply(self._reply)
            self._reply, self._wants_samples = [], False
        try:
            for connection in self.connections:
                connection.flush()
        except OSError as error:
            self._drop(error)

    def _drop(self, error: OSError) -> None:
        print(f"Disconnected from {self.name}: {error}", flush=True)
        self._reset()

    def raise_priority(self) -> None:
        """If some of the program's threads have real-time priority, give the rest the lowest.

        They then run before the broker, so radio time waits for them. Otherwise the radio threads,
        which no clock paces, starve those that carry packets, and the cell loses throughput.
        A TCP connection does not tell which process is at its other end, so that one is left alone.
        """
        if not self._receiver or self._receiver.socket.family != socket.AF_UNIX:
            return
        # The process id is the first field of the credentials.
        pid = self._receiver.socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED)
        with contextlib.suppress(OSError):  # the program has just ended, or we are not root
            threads = map(int, os.listdir(f"/proc/{pid}/task"))
            policies = {thread: os.sched_getscheduler(thread) for thread in threads}
            for thread, policy in policies.items():
                if policy == os.SCHED_OTHER and os.SCHED_FIFO in policies.values():
                    os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(1))
