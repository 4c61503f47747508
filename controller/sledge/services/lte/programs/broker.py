"""The sample broker: the air between a virtual cell's eNB and its software UEs.

Arguments: ENB UES RATE IMSI_MAP

Each program offers its samples at one abstract socket, and asks for samples at another. The eNB
offers at ENB and asks at UES. A UE offers at UES-<IMSI>-up and asks at UES-<IMSI>-down, for each
IMSI that the file IMSI_MAP has listed. The broker copies the downlink to every UE and adds the
uplinks. It writes two kinds of file, and only while samples pass:

    clock        lines of Unix milliseconds, and seconds of radio time (samples / RATE)
    heard/IMSI   touched when that UE has sent samples
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Callable, Sequence

from . import compiled_pump
from .air import CLOSED, COMMAND, GREETING, OFF_AIR, SAMPLE_BYTES, Connection, Peer, Stream
from .compiled_pump import CompiledPump
from .pump import Pump

RING_SECONDS = 0.05
"""Of radio time. The programs wait for each other, so none gets more than about 10 ms ahead."""
BATCH_SECONDS = 0.003
"""Samples are passed on in batches of this much radio time."""
CLOCK_SECONDS = 0.02
UPKEEP_SECONDS = 0.2
PATIENCE_SECONDS = 5
"""How long the cell waits for a UE's uplink before it goes on without that UE."""
SEND_BUFFER_BYTES = 1 << 20


class Program:
    """The sockets of the eNB or of one UE. The pump uses them through `peer`."""

    def __init__(self, offers: str, asks: str) -> None:
        self._offers = offers
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.setblocking(False)
        self._listener.bind(f"\0{asks}")
        self._listener.listen()
        self._sockets: list[socket.socket] = []
        self.peer = Peer()
        self._reset()

    def _reset(self) -> None:
        """Forget a program that has gone. The next one counts its samples from zero."""
        while self._sockets:
            self._sockets.pop().close()
        ctypes.pointer(self.peer)[0] = Peer(Connection(CLOSED), Connection(CLOSED), origin=OFF_AIR)
        self._counted = self._pid = 0

    def connect(self) -> None:
        """Accept the program's receiver, which shows that it runs, and reach its transmitter."""
        if self.peer.gone:
            self._reset()
        with contextlib.suppress(BlockingIOError):
            sock = self._listener.accept()[0]
            self._reset()
            self.peer.receiver = self._greet(sock, b"REP")
            self._pid = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED)  # its first field
        if self.peer.receiver.socket != CLOSED and self.peer.transmitter.socket == CLOSED:
            sock = socket.socket(socket.AF_UNIX)
            sock.setblocking(False)
            if sock.connect_ex(f"\0{self._offers}"):
                sock.close()
            else:
                self.peer.transmitter = self._greet(sock, b"REQ")

    def _greet(self, sock: socket.socket, kind: bytes) -> Connection:
        self._sockets.append(sock)
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        ready = b"\x05READY\x0bSocket-Type" + len(kind).to_bytes(4, "big") + kind
        with contextlib.suppress(ConnectionError):  # the pump's next read reports it
            sock.send(GREETING + bytes([COMMAND, len(ready)]) + ready)
        return Connection.over(sock.fileno())

    def has_sent(self) -> bool:
        """Whether it has sent samples since the last call."""
        before, self._counted = self._counted, int(self.peer.taken)
        return self._counted > before

    def raise_priority(self) -> None:
        """If some of the program's threads have real-time priority, give the rest the lowest.

        They then run before the broker, so radio time waits for them. Otherwise the radio threads,
        which no clock paces, starve those that carry packets, and the cell loses throughput.
        """
        with contextlib.suppress(OSError):  # it has just ended
            threads = map(int, os.listdir(f"/proc/{self._pid}/task"))
            policies = {thread: os.sched_getscheduler(thread) for thread in threads}
            for thread, policy in policies.items():
                if policy == os.SCHED_OTHER and os.SCHED_FIFO in policies.values():
                    os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(1))


class Broker:
    """Decides who takes part in the cell. Its `pump` passes their samples."""

    def __init__(self, enb: str, ues: str, rate: float, imsi_map: Path) -> None:
        self._prefix, self._imsi_map = ues, imsi_map
        self.enb = Program(enb, ues)
        self._ues: dict[str, Program] = {}
        size = round(rate * RING_SECONDS) * SAMPLE_BYTES
        self._new_pump = partial(_quickest_pump(), Stream(size), Stream(size))
        self.pump = self._new_pump([self.enb.peer])
        self._moved_at = time.monotonic()

    def upkeep(self) -> None:
        """Listen for new subscribers, and stop waiting for a UE that has hung."""
        with contextlib.suppress(FileNotFoundError):
            listed = {line.partition("::")[0] for line in self._imsi_map.read_text().split()}
            for imsi in listed - self._ues.keys():
                name = f"{self._prefix}-{imsi}"
                self._ues[imsi] = Program(f"{name}-up", f"{name}-down")
                self.pump = self._new_pump([each.peer for each in (self.enb, *self._ues.values())])
        self.enb.connect()
        if self.enb.has_sent():
            self._moved_at = time.monotonic()
            self.enb.raise_priority()
        stalled = time.monotonic() - self._moved_at > PATIENCE_SECONDS
        for imsi, ue in self._ues.items():
            peer = ue.peer
            if ue.has_sent():
                Path("heard", imsi).touch()
                ue.raise_priority()
            elif stalled and OFF_AIR < peer.origin < self.enb.peer.taken - peer.taken:
                print(f"Going on without {imsi} until it sends samples again.", flush=True)
                peer.origin = OFF_AIR
            ue.connect()


def _quickest_pump() -> Callable[[Stream, Stream, Sequence[Peer]], Pump | CompiledPump]:
    try:
        return partial(CompiledPump, compiled_pump.build())
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"Passing samples in Python, which is slow, for lack of a C compiler: {error}")
        return Pump


def main(enb: str, ues: str, rate: str, imsi_map: str) -> None:
    # Do not preempt a program that is still writing a block. Its parts would be read one by one.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    Path("heard").mkdir(exist_ok=True)
    broker = Broker(enb, ues, float(rate), Path(imsi_map))
    print("The broker is listening.", flush=True)
    upkeep_at, written = 0.0, -1
    batch = round(float(rate) * BATCH_SECONDS) * SAMPLE_BYTES
    with open("clock", "a", buffering=1) as clock:
        while True:
            if (now := time.monotonic()) >= upkeep_at:
                broker.upkeep()
                upkeep_at = now + UPKEEP_SECONDS
            if (given := broker.enb.peer.given) > written:
                written, seconds = given, given / SAMPLE_BYTES / float(rate)
                clock.write(f"{time.time() * 1000:.0f} {seconds:.6f}\n")
            broker.pump.run(batch, CLOCK_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
