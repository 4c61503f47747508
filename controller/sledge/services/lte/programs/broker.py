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
import os
import socket
import sys
import time
from pathlib import Path
from typing import Callable

from .ring import Ring
from .zmtp import Connection, Loop

SAMPLE_BYTES = 8
RING_SECONDS = 0.05
"""Of radio time. The programs wait for each other, so none gets more than about 10 ms ahead."""
BATCH_SECONDS, LULL_SECONDS = 0.003, 0.01
"""Samples are passed on in batches of this much radio time, which costs less. After a lull all of
them go, since a program may be waiting for fewer."""
CLOCK_SECONDS = 0.02
UPKEEP_SECONDS = 0.2
PATIENCE_SECONDS = 5
"""How long the cell waits for a UE's uplink before it goes on without that UE."""


class Peer:
    """The two connections to one program. `on_samples` gets each block that it transmits."""

    def __init__(
        self, loop: Loop, offers: str, asks: str, on_samples: Callable[[Peer, memoryview], None]
    ) -> None:
        self._loop, self._offers, self._on_samples = loop, offers, on_samples
        self._transmitter: Connection | None = None
        self._receiver: Connection | None = None
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(f"\0{asks}")
        self._listener.listen()
        loop.add(self._listener, self._accept)
        self._reset()

    def _reset(self) -> None:
        """Forget a program that has gone. The next one counts its samples from zero."""
        for connection in filter(None, (self._transmitter, self._receiver)):
            connection.close()
        self._transmitter = self._receiver = None
        self._asked = False
        self.given = self.taken = 0
        """Bytes that went to the program, and bytes that came from it."""
        self.origin: int | None = None
        """Where a UE's own count starts in the cell's. None while it is off the air."""

    def _accept(self, _: int) -> None:
        if self._receiver:
            self._reset()
        sock = self._listener.accept()[0]
        self._receiver = Connection(self._loop, sock, b"REP", self._note_request, self._reset)
        self.connect()

    def connect(self) -> None:
        """Connect to the program's transmitter, once its receiver has shown that it runs."""
        if self._receiver and not self._transmitter:
            sock = socket.socket(socket.AF_UNIX)
            sock.setblocking(False)
            if sock.connect_ex(f"\0{self._offers}"):
                sock.close()
            else:
                self._transmitter = Connection(self._loop, sock, b"REQ", self._take, self._reset)

    def _note_request(self, _: memoryview) -> None:
        self._asked = True
        if self.origin is None and self.taken:  # a hung UE has woken, and may be waiting for these
            self._on_samples(self, memoryview(b""))

    def _take(self, block: memoryview) -> None:
        self._on_samples(self, block)
        self.taken += len(block)

    def answer(self, stream: Ring, start: int, end: int, least: int) -> None:
        """Give the program that part of the stream, if it has asked for samples."""
        if self._asked and self._receiver and end - start >= least:
            self._receiver.send(stream.file, stream.spans(start, end))
            self._asked = False
            self.given += end - start


class Broker:
    """Keeps the programs in step: the uplink advances as far as every UE on the air has sent."""

    def __init__(self, enb: str, ues: str, rate: float, imsi_map: Path) -> None:
        self.loop = Loop()
        self._prefix, self._imsi_map = ues, imsi_map
        self.enb = Peer(self.loop, enb, ues, self._add_downlink)
        self._ues: dict[str, Peer] = {}
        self._heard: set[Peer] = set()
        size = round(rate * RING_SECONDS) * SAMPLE_BYTES
        self._downlink, self._uplink = Ring(size), Ring(size)
        self._moved_at = time.monotonic()

    def _add_downlink(self, _: Peer, block: memoryview) -> None:
        self._downlink.append(block)
        self._moved_at = time.monotonic()

    def _add_uplink(self, ue: Peer, block: memoryview) -> None:
        self._heard.add(ue)
        if ue.origin is None:  # it joins, and hears the downlink from the next block on
            ue.origin = self._downlink.end - ue.given
        start = ue.origin + ue.taken
        missed = max(self.enb.given - start, 0)  # the cell went on without these samples
        self._uplink.add(start + missed, block[missed:])

    def advance(self, least: int) -> None:
        """Give each program the samples that are complete, if there are `least` bytes of them."""
        end = self._downlink.end
        for ue in self._ues.values():
            if ue.origin is not None:
                ue.answer(self._downlink, ue.origin + ue.given, self._downlink.end, least)
                end = min(end, ue.origin + ue.taken)
        self._uplink.pad(end)
        self.enb.answer(self._uplink, self.enb.given, end, least)

    def upkeep(self) -> None:
        """Listen for new subscribers, and stop waiting for a UE that has hung."""
        with contextlib.suppress(FileNotFoundError):
            listed = {line.partition("::")[0] for line in self._imsi_map.read_text().split()}
            for imsi in listed - self._ues.keys():
                name = f"{self._prefix}-{imsi}"
                self._ues[imsi] = Peer(self.loop, f"{name}-up", f"{name}-down", self._add_uplink)
        self.enb.connect()
        stalled = time.monotonic() - self._moved_at > PATIENCE_SECONDS
        for imsi, ue in self._ues.items():
            ue.connect()
            if ue in self._heard:
                Path("heard", imsi).touch()
            elif stalled and ue.origin is not None and ue.origin + ue.taken < self.enb.taken:
                print(f"Going on without {imsi} until it sends samples again.", flush=True)
                ue.origin = None
        self._heard.clear()


def main(enb: str, ues: str, rate: str, imsi_map: str) -> None:
    # Do not preempt a program that is still writing a block. Its parts would be read one by one.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    Path("heard").mkdir(exist_ok=True)
    broker = Broker(enb, ues, float(rate), Path(imsi_map))
    print("The broker is listening.", flush=True)
    upkeep_at = clock_at = 0.0
    written, busy = -1, False
    batch = round(float(rate) * BATCH_SECONDS) * SAMPLE_BYTES
    with open("clock", "a", buffering=1) as clock:
        while True:
            now = time.monotonic()
            if now >= upkeep_at:
                broker.upkeep()
                upkeep_at = now + UPKEEP_SECONDS
            broker.advance(batch if busy else 1)
            if now >= clock_at and broker.enb.given > written:
                written, clock_at = broker.enb.given, now + CLOCK_SECONDS
                seconds = written / SAMPLE_BYTES / float(rate)
                clock.write(f"{time.time() * 1000:.0f} {seconds:.6f}\n")
            busy = broker.loop.run_once(LULL_SECONDS if busy else UPKEEP_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
