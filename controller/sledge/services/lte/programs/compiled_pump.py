"""Compile pump.c on the node, and call it as pump.py is called."""

from __future__ import annotations

import ctypes
import os
import subprocess
from pathlib import Path
from typing import Sequence

from .air import Peer, Stream

COMPILER = ["cc", "-O3", "-shared", "-fPIC"]


def build() -> ctypes.CDLL:
    """Raises OSError or CalledProcessError if the node has no compiler that works."""
    source = Path(__file__).with_name("pump.c")
    subprocess.run([*COMPILER, "-o", "pump.so", source], check=True)
    # From memory, since the unit's folder may be on a file system that is mounted noexec.
    with open(os.memfd_create("pump"), "wb", buffering=0) as copy:
        copy.write(Path("pump.so").read_bytes())
        return ctypes.CDLL(f"/proc/self/fd/{copy.fileno()}")


class CompiledPump:
    """Passes samples between `peers`, of which the first is the eNB."""

    def __init__(
        self, library: ctypes.CDLL, downlink: Stream, uplink: Stream, peers: Sequence[Peer]
    ) -> None:
        self._run = library.run
        pointers = (ctypes.POINTER(Peer) * len(peers))(*map(ctypes.pointer, peers))
        self._state = ctypes.byref(downlink), ctypes.byref(uplink), pointers, len(peers)

    def run(self, batch: int, seconds: float) -> None:
        self._run(*self._state, ctypes.c_int64(batch), ctypes.c_double(seconds))
