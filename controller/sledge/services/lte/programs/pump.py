"""The broker's inner loop: read the programs' samples, add the uplinks, and answer their requests.

pump.c is the same, function for function, at half the cost or less. This one serves a node that
has no C compiler.

A program's transmitter is a ZeroMQ REP socket, and its receiver a REQ socket. The loop speaks their
protocol itself, so that a node needs no package, a closed connection is seen at once, and samples
are sent without being copied.
"""

from __future__ import annotations

import operator
import os
import select
import time
from array import array
from contextlib import suppress
from typing import Iterator, Sequence

from .air import CLOSED, COMMAND, LONG, MORE, OFF_AIR, SAMPLE_BYTES, Connection, Peer, Stream

_DELIMITER = bytes([MORE, 0])  # the empty frame that opens each request and each reply
_REQUESTS = 16
"""So many are kept open at least, so that a transmitter never waits for one."""
_READ_BYTES = 1 << 18
_LULL_MILLISECONDS = 10


class Pump:
    """Passes samples between `peers`, of which the first is the eNB."""

    def __init__(self, downlink: Stream, uplink: Stream, peers: Sequence[Peer]) -> None:
        self._downlink, self._uplink, self._peers, self._enb = downlink, uplink, peers, peers[0]

    def run(self, batch: int, seconds: float) -> None:
        """Send in batches, which costs less. After a lull all goes, as a program may need less."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._advance(batch if self._read_sockets() else 1)

    def _read_sockets(self) -> bool:
        """Tell whether any became ready before a lull."""
        poller, owners = select.poll(), {}
        for peer in (peer for peer in self._peers if not peer.gone):
            sending = select.POLLOUT if peer.unsent_start < peer.unsent_end else 0
            for connection, events in (peer.transmitter, 0), (peer.receiver, sending):
                if connection.socket != CLOSED:
                    poller.register(connection.socket, select.POLLIN | events)
                    owners[connection.socket] = peer, connection
        ready = poller.poll(_LULL_MILLISECONDS)
        for socket, _ in ready:
            self._read_frames(*owners[socket])
        return bool(ready)

    def _read_frames(self, peer: Peer, connection: Connection) -> None:
        try:
            received = os.read(connection.socket, _READ_BYTES)
        except BlockingIOError:
            return
        except ConnectionError:
            received = b""
        peer.gone |= not received
        data = memoryview(bytes(connection.carry)[: connection.carried] + received)
        transmits = connection.socket == peer.transmitter.socket
        while data:
            if not connection.unread:
                if len(data) < (header := 9 if data[0] & LONG else 2):
                    break
                connection.flags, connection.unread = data[0], int.from_bytes(data[1:header], "big")
                data = data[header:]
                if connection.unread < 0:
                    peer.gone = True
                    return
                if not connection.flags & MORE:
                    (self._note_reply if transmits else self._note_request)(peer)
            count = min(connection.unread, len(data))
            if count < connection.unread:
                count -= count % SAMPLE_BYTES
            if transmits and not connection.flags & (MORE | COMMAND):
                self._take(peer, data[:count])
            data = data[count:]
            connection.unread -= count
            if connection.unread:
                break
        connection.carried, connection.carry[: len(data)] = len(data), data

    def _note_reply(self, peer: Peer) -> None:
        """The first requests follow the transmitter's READY command."""
        if not peer.transmitter.flags & COMMAND:
            peer.open_requests -= 1
        if peer.open_requests < _REQUESTS:
            _write(peer.transmitter, (_DELIMITER + b"\x00\x01\xff") * _REQUESTS)
            peer.open_requests += _REQUESTS

    def _note_request(self, peer: Peer) -> None:
        if not peer.receiver.flags & COMMAND:
            peer.asked = True
            if peer.taken:  # a hung UE that has woken may need samples before it sends any
                self._join(peer)

    def _join(self, peer: Peer) -> None:
        """A UE hears the downlink from the next block on."""
        if peer.origin == OFF_AIR:
            peer.origin = self._downlink.end - peer.given

    def _take(self, peer: Peer, block: memoryview) -> None:
        if peer is self._enb:
            _add(self._downlink, self._downlink.end, block)
        else:
            self._join(peer)
            start = peer.origin + peer.taken
            missed = max(self._enb.given - start, 0)  # the cell went on without these samples
            _add(self._uplink, start + missed, block[missed:])
        peer.taken += len(block)

    def _advance(self, least: int) -> None:
        """The uplink is complete as far as every UE on the air has sent."""
        end = self._downlink.end
        for ue in self._peers[1:]:
            if ue.origin != OFF_AIR:
                _answer(ue, ue.origin + ue.given, self._downlink.end, least)
                end = min(end, ue.origin + ue.taken)
            _send(ue, self._downlink)
        _pad(self._uplink, end)
        _answer(self._enb, self._enb.given, end, least)
        _send(self._enb, self._uplink)


def _answer(peer: Peer, start: int, end: int, least: int) -> None:
    """Begin a reply with that part of the stream, if it is wanted and has `least` bytes."""
    if peer.asked and end - start >= least:
        _write(peer.receiver, _DELIMITER + bytes([LONG]) + (end - start).to_bytes(8, "big"))
        peer.asked, peer.unsent_start, peer.unsent_end = False, start, end
        peer.given += end - start


def _send(peer: Peer, stream: Stream) -> None:
    """Send as much of the reply as the socket takes. The next read notices if it is closed."""
    with suppress(BlockingIOError, ConnectionError):
        while peer.unsent_start < peer.unsent_end:
            offset, size = next(_spans(stream, peer.unsent_start, peer.unsent_end))
            peer.unsent_start += os.sendfile(peer.receiver.socket, stream.file, offset, size)


def _write(connection: Connection, short: bytes) -> None:
    """The peer has read nearly all that came before, so a few bytes always fit."""
    with suppress(BlockingIOError, ConnectionError):
        os.write(connection.socket, short)


def _spans(stream: Stream, start: int, end: int) -> Iterator[tuple[int, int]]:
    """Where a part of the stream lies in its ring, as offsets and sizes."""
    while start < end:
        offset = start % stream.size
        size = min(end - start, stream.size - offset)
        yield offset, size
        start += size


def _pad(stream: Stream, end: int) -> None:
    """Extend the stream to `end` with silence."""
    for offset, size in _spans(stream, stream.end, end):
        stream.ring[offset : offset + size] = bytes(size)
        stream.end += size


def _add(stream: Stream, start: int, block: memoryview) -> None:
    """Add a block to what the stream has from `start` on, and extend the stream with the rest."""
    _pad(stream, start)
    end = start + len(block)
    for offset, size in _spans(stream, start, min(end, stream.end)):
        if bytes(block[:size]) != bytes(size):  # adding is slow, and a UE is often silent
            total = stream.ring[offset : offset + size].cast("f")
            total[:] = array("f", map(operator.add, total, block[:size].cast("f")))
        block = block[size:]
    for offset, size in _spans(stream, stream.end, end):
        stream.ring[offset : offset + size], block = block[:size], block[size:]
        stream.end += size
