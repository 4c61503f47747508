"""The sample broker: copy a base station's samples to every UE, and give it the sum of theirs.

TX_PORT and RX_PORT are the base station's, as in its ZeroMQ settings. PEERS is a glob of files that
list the UEs, one on each line, as NAME TX_PORT RX_PORT. The files may change while the broker runs.
A port is tcp://HOST:PORT or ipc://@NAME.

The broker writes two kinds of file, and only while samples pass:

    clock        lines of Unix milliseconds, and seconds of radio time (samples / rate)
    heard/NAME   touched when that UE has sent samples
"""

from __future__ import annotations

import argparse
import contextlib
import glob
import operator
import os
import select
import time
from array import array
from functools import lru_cache, reduce
from pathlib import Path

from .radio import SAMPLE_BYTES, Radio
from .zeromq import pop_bytes

try:
    import numpy
except ImportError:
    numpy = None  # type: ignore[assignment]

IDLE_SECONDS = 0.01
"""After this long without traffic, less than a batch is passed on: a program may be waiting."""
CLOCK_SECONDS = 0.02
UPKEEP_SECONDS = 0.2


class Broker:
    """One cell's samples. A position counts bytes of samples since the broker started.

    Blocks of samples are passed on as views, because copying them would double the broker's cost.
    """

    def __init__(self, station: Radio, peers: str, patience: float) -> None:
        self._station, self._peers, self._patience = station, peers, patience
        self._ues: dict[str, Radio] = {}
        """By their line in the list of peers."""
        self._downlink_end = 0
        """The position up to which the base station has sent."""
        self.position = 0
        """The position up to which the base station has been given the uplink."""
        self._heard: set[Radio] = set()
        """The radios that have sent samples since the last upkeep."""
        self._station_heard_at = time.monotonic()

    def pass_samples(self, batch: int) -> None:
        """Wait for traffic, and pass it on. Replies of `batch` bytes or more cost less CPU."""
        radios = [self._station, *self._ues.values()]
        connections = [each for radio in radios for each in radio.connections]
        sending = [each for each in connections if each.unsent]
        readable, writable, _ = select.select(connections, sending, [], IDLE_SECONDS)

        for block in self._station.read(readable):
            self._copy_downlink(block)
        for ue in self._ues.values():
            for block in ue.read(readable):
                self._queue_uplink(ue, block)
        self._add_uplinks()
        for radio in radios:
            radio.write(least=batch if readable or writable else 1)

    def _copy_downlink(self, block: memoryview) -> None:
        self._heard.add(self._station)
        self._downlink_end += len(block)
        for ue in self._on_air():
            ue.give(block)

    def _queue_uplink(self, ue: Radio, block: memoryview) -> None:
        """Queue a UE's block. Each UE's queue starts at `position`."""
        self._heard.add(ue)
        if ue.origin is None:  # it goes on the air, and hears the downlink from the next block on
            ue.origin = self._downlink_end - ue.given
            if (silence := ue.origin + ue.taken - self.position) > 0:
                ue.uplink.append(memoryview(bytes(silence)))
        # If the UE was hung, the cell has gone on without some of its samples.
        missed = max(self.position - (ue.origin + ue.taken), 0)
        if missed < len(block):
            ue.uplink.append(block[missed:])
        ue.taken += len(block)

    def _add_uplinks(self) -> None:
        """Give the base station the UEs' sum, as far as it and every UE on the air have sent."""
        queues = [ue.uplink for ue in self._on_air()]
        while self.position < self._downlink_end and all(queues):
            size = min([self._downlink_end - self.position, *(len(queue[0]) for queue in queues)])
            blocks = [pop_bytes(queue, size) for queue in queues]
            self._station.give(reduce(add, blocks) if blocks else memoryview(bytes(size)))
            self.position += size

    def _on_air(self) -> list[Radio]:
        return [ue for ue in self._ues.values() if ue.origin is not None]

    def upkeep(self) -> None:
        """Follow the list of peers, connect to new programs, and stop waiting for a hung UE."""
        self._follow_peers()
        if self._station in self._heard:
            self._station_heard_at = time.monotonic()
        stalled = time.monotonic() - self._station_heard_at > self._patience
        for ue in self._on_air():
            if ue in self._heard:
                Path("heard", ue.name).touch()
            elif stalled and not ue.uplink and self.position < self._downlink_end:
                print(f"Going on without {ue.name} until it sends samples again.", flush=True)
                ue.origin = None
        for radio in [self._station, *self._ues.values()]:
            radio.connect()
        while self._heard:
            self._heard.pop().raise_priority()

    def _follow_peers(self) -> None:
        listed: set[str] = set()
        for path in glob.glob(self._peers):
            with contextlib.suppress(FileNotFoundError):  # it has just been removed
                listed.update(filter(None, Path(path).read_text().splitlines()))
        for line in self._ues.keys() - listed:
            self._ues.pop(line).close()
        for line in listed - self._ues.keys():
            try:
                name, tx_port, rx_port = line.split()
                self._ues[line] = Radio(name, tx_port, rx_port)
            except (OSError, ValueError) as error:
                print_once(f'Cannot serve the peer "{line}": {error}')


def add(one: memoryview, other: memoryview) -> memoryview:
    """The sum of two equally long blocks of samples."""
    if numpy:
        total = numpy.frombuffer(one, numpy.float32) + numpy.frombuffer(other, numpy.float32)
        return total.data.cast("B")
    if bytes(other) == bytes(len(other)):  # a UE is often silent, and adding in Python is slow
        return one
    return memoryview(array("f", map(operator.add, one.cast("f"), other.cast("f")))).cast("B")


@lru_cache(maxsize=None)
def print_once(message: str) -> None:
    print(message, flush=True)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser()
    for name in ("tx_port", "rx_port", "peers"):
        parser.add_argument(name)
    parser.add_argument("--rate", type=float, required=True, help="samples per second")
    parser.add_argument(
        "--batch",
        type=float,
        required=True,
        help="seconds of radio time in a reply: less than the base station transmits ahead",
    )
    parser.add_argument(
        "--patience",
        type=float,
        default=5,
        help="seconds for which the cell waits for a UE, before it goes on without that UE",
    )
    return parser.parse_args()


def main() -> None:
    args = arguments()
    # Do not preempt a program that is still writing a block. Its parts would be read one by one.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    Path("heard").mkdir(exist_ok=True)
    station = Radio("the base station", args.tx_port, args.rx_port)
    broker = Broker(station, args.peers, args.patience)
    if not numpy:
        print("This Python has no NumPy, so a cell with several UEs will be slow.")
    print("The broker is listening.", flush=True)

    batch = max(round(args.rate * args.batch), 1) * SAMPLE_BYTES
    upkeep_at, clock_at, clocked = 0.0, 0.0, -1
    with open("clock", "a", buffering=1) as clock:
        while True:
            now = time.monotonic()
            if now >= upkeep_at:
                broker.upkeep()
                upkeep_at = now + UPKEEP_SECONDS
            if now >= clock_at and broker.position > clocked:
                clock_at, clocked = now + CLOCK_SECONDS, broker.position
                clock.write(f"{time.time() * 1000:.0f} {clocked / SAMPLE_BYTES / args.rate:.6f}\n")
            broker.pass_samples(batch)


if __name__ == "__main__":
    main()
