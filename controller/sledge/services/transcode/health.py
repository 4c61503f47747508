"""How to tell that a transcoder works: frames come out of it."""

import re
from collections.abc import Iterator, Sequence

from sledge.hosts import Container, Finding, Observed, Tail
from sledge.services.transcode.settings import megapixels

FIRST_FRAME = r"(?m)^frame=\s*[1-9]"
"""Matches progress with at least one frame. ffmpeg also reports progress while it has none."""

_STALL_SECONDS = 40
_CPU_SECONDS_PER_MEGAPIXEL = 5
"""Five times what the slowest encoder was measured to take before its first frame."""


def start_timeout(size: str, cores: float) -> int:
    return round(30 + max(2, _CPU_SECONDS_PER_MEGAPIXEL * megapixels(size)) / cores)


def frames(output: Tail | None) -> int | None:
    """The last count of frames in ffmpeg's progress."""
    counts = re.findall(r"^frame=\s*(\d+)", output.text if output else "", re.MULTILINE)
    return int(counts[-1]) if counts else None


def findings(observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
    unit = observed.unit
    if not (observed.running and isinstance(unit, Container)):
        return
    seconds = _seconds_without_a_frame(observed)
    if seconds < _STALL_SECONDS:
        return
    stalled = f"ffmpeg has made no frame for at least {seconds:.0f} s"
    if not observed.busy:
        yield Finding(f"{stalled}, and is idle. Has its input stopped?", fatal=True)
    elif "stdout" in observed.tails and seconds > _longest_wait_for_a_frame(unit):
        yield Finding(f"{stalled}, although it has had the CPU time for it.", fatal=True)


def _seconds_without_a_frame(observed: Observed) -> float:
    """A lower bound on the time since the last frame.

    When it stalls, ffmpeg 5 stops printing, while later versions repeat their count of frames.
    """
    now, earlier = observed.tails.get("stdout"), observed.tails.get("earlier stdout")
    if now is None:
        return observed.uptime
    if earlier and frames(now) is not None and frames(now) == frames(earlier):
        return max(now.age, earlier.age, _STALL_SECONDS)
    return now.age


def _longest_wait_for_a_frame(unit: Container) -> float:
    """The seconds that one frame may take under the quota, on one thread, with a 1080p input."""
    size = unit.argv[unit.argv.index("-s") + 1]
    cpu_seconds = _CPU_SECONDS_PER_MEGAPIXEL * max(megapixels(size), megapixels("1920x1080"))
    return cpu_seconds / min(unit.cores, 1)
