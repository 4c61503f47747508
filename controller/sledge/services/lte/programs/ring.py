"""A ring buffer that holds the latest part of a stream of samples, and adds blocks to it."""

from __future__ import annotations

import mmap
import operator
import os
from array import array

try:
    import numpy
except ImportError:
    numpy = None  # type: ignore[assignment]


class Ring:
    """A ring in a memory file, for `sendfile`. Positions are bytes from the stream's start."""

    def __init__(self, size: int) -> None:
        self.file = os.memfd_create("samples")
        os.ftruncate(self.file, size)
        self._size, self._bytes = size, memoryview(mmap.mmap(self.file, size))
        self.end = 0

    def spans(self, start: int, end: int) -> list[tuple[int, int]]:
        """Where a part of the stream lies in the file, as starts and sizes."""
        spans = []
        while start < end:
            offset = start % self._size
            size = min(end - start, self._size - offset)
            spans.append((offset, size))
            start += size
        return spans

    def append(self, block: memoryview) -> None:
        for offset, size in self.spans(self.end, self.end + len(block)):
            self._bytes[offset : offset + size] = block[:size]
            block = block[size:]
            self.end += size

    def pad(self, end: int) -> None:
        """Add silence up to `end`."""
        if end > self.end:
            self.append(memoryview(bytes(end - self.end)))

    def add(self, start: int, block: memoryview) -> None:
        """Add a block to what the stream has from `start` on."""
        self.pad(start)
        for offset, size in self.spans(start, min(start + len(block), self.end)):
            _add(self._bytes[offset : offset + size], block[:size])
            block = block[size:]
        self.append(block)


def _add(total: memoryview, block: memoryview) -> None:
    """Add complex samples in place. Without NumPy it is some hundred times slower."""
    if numpy:
        floats = numpy.frombuffer(total, numpy.float32)
        floats += numpy.frombuffer(block, numpy.float32)
    elif bytes(block) != bytes(len(block)):
        parts = total.cast("f")
        parts[:] = array("f", map(operator.add, parts, block.cast("f")))
