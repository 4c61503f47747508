"""The broker's state: its streams of samples, and how far each program has got in them.

These are C structures, so that pump.py and pump.c can both work on them. Positions and sizes are
in bytes.
"""

from __future__ import annotations

import ctypes
import mmap
import os
from ctypes import c_int64

SAMPLE_BYTES = 8
CLOSED = OFF_AIR = -1

# ZeroMQ's wire protocol, ZMTP 3.0: a greeting, and then frames that start with flags and a size.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
MORE, LONG, COMMAND = 1, 2, 4


class Connection(ctypes.Structure):
    """A socket, and the frame that is being read from it."""

    _fields_ = [
        ("socket", c_int64),
        ("flags", c_int64),
        ("unread", c_int64),  # of the frame
        ("carried", c_int64),
        ("carry", ctypes.c_ubyte * 8),  # the start of a header or a sample whose end has not come
    ]

    @classmethod
    def over(cls, socket: int) -> Connection:
        """The peer's greeting is skipped as if it were a frame."""
        return cls(socket, MORE, len(GREETING))


class Peer(ctypes.Structure):
    """The eNB or a UE."""

    _fields_ = [
        ("transmitter", Connection),
        ("receiver", Connection),
        ("gone", c_int64),  # whether it has closed a connection
        ("open_requests", c_int64),  # ours, at its transmitter
        ("asked", c_int64),  # whether its receiver waits for a reply
        ("unsent_start", c_int64),  # the part of the stream that a reply under way still lacks
        ("unsent_end", c_int64),
        ("given", c_int64),  # to it, since it connected
        ("taken", c_int64),  # from it
        ("origin", c_int64),  # where its own count starts in the cell's, or OFF_AIR
    ]


class Stream(ctypes.Structure):
    """The latest samples in one direction: a ring buffer in a memory file, for `sendfile`."""

    _fields_ = [
        ("file", c_int64),
        ("size", c_int64),
        ("end", c_int64),
        ("address", ctypes.c_void_p),
    ]

    def __init__(self, size: int) -> None:
        file = os.memfd_create("samples")
        os.ftruncate(file, size)
        self.ring = memoryview(mmap.mmap(file, size))
        super().__init__(file, size, 0, ctypes.addressof(ctypes.c_char.from_buffer(self.ring)))
