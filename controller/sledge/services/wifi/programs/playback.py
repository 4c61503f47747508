"""The player's choice of bitrate and its buffer model, as pure functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .records import Viewing

BUFFER_SEGMENTS = 5
_HEADROOM = 0.85
_NOT_STARTED = Viewing(bitrate=0, buffer_seconds=0, stalls=0, stalled_seconds=0)


def choose(bitrates: Sequence[int], throughput: float, current: int = 0) -> int:
    """The highest bitrate that fits, or else the lowest. Only a step up needs room to spare."""
    limit = max(_HEADROOM * throughput, min(current, throughput))
    return max((bitrate for bitrate in bitrates if bitrate <= limit), default=min(bitrates))


def estimate(previous: float, measured: float) -> float:
    """Smooth the throughput. It falls at once but rises slowly, since too high a guess stalls."""
    return min(measured, (previous + measured) / 2)


@dataclass(frozen=True)
class Playback:
    """The player's state when the latest segment arrived. Play starts with the first segment."""

    arrived: float = 0
    viewing: Viewing = _NOT_STARTED

    def at(self, now: float) -> Viewing:
        then = self.viewing
        if not then.bitrate:
            return then
        left = then.buffer_seconds - (now - self.arrived)
        if left >= 0:
            return replace(then, buffer_seconds=left)
        return Viewing(then.bitrate, 0, then.stalls + 1, then.stalled_seconds - left)

    def with_segment(self, now: float, bitrate: int, seconds: float) -> Playback:
        viewing = self.at(now)
        buffer = viewing.buffer_seconds + seconds
        return Playback(now, replace(viewing, bitrate=bitrate, buffer_seconds=buffer))
