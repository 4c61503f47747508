"""Parse DASH manifests with numbered segments, finished or live, as ffmpeg writes them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from xml.etree import ElementTree

_DURATION = re.compile(r"PT(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_LIVE_DELAY = 3
"""Segments that a live stream must have before play begins, or any late one would stall it."""


@dataclass(frozen=True)
class Rung:
    """One representation of the video: its files at one bitrate."""

    initialization: str
    segments: tuple[str, ...]
    segment_seconds: float
    first: int = 1
    """The number of the first of `segments`."""
    live: bool = False
    """Whether more segments are to come."""

    def following(self, number: int) -> int | None:
        """The segment to play after this one, or None if it has yet to be made.

        A finished video is looped. A player that has lost its place begins with the oldest.
        """
        if self.live and len(self.segments) < _LIVE_DELAY:
            return None
        end = self.first + len(self.segments)
        if self.first <= number + 1 < end:
            return number + 1
        return None if not self.segments or (self.live and number + 1 == end) else self.first


def read_ladder(text: bytes) -> dict[int, Rung]:
    """The manifest's video representations, by their bitrate."""
    root = ElementTree.fromstring(text)
    duration = _DURATION.fullmatch(root.get("mediaPresentationDuration", "PT"))
    if not duration:
        raise ValueError("the manifest's duration cannot be read")
    hours, minutes, seconds = (float(part or 0) for part in duration.groups())
    length, live = 3600 * hours + 60 * minutes + seconds, root.get("type") == "dynamic"
    return {
        int(each.get("bandwidth", 1)): _rung(each.attrib["id"], template, length, live)
        for each in root.iterfind(".//{*}Representation")
        if each.get("mimeType", "").startswith("video/")
        for template in each.iterfind("{*}SegmentTemplate")
    }


def _rung(name: str, element: ElementTree.Element, length: float, live: bool) -> Rung:
    def path(pattern: str, number: int = 0) -> str:
        named = pattern.replace("$RepresentationID$", name)
        return re.sub(r"\$Number(%0\d+d)?\$", lambda found: (found[1] or "%d") % number, named)

    template, scale = element.attrib, int(element.attrib["timescale"])
    if "duration" in template:
        seconds = int(template["duration"]) / scale
        count = max(1, round(length / seconds))
    else:  # a timeline, in which each entry is repeated `r` more times
        runs = [(int(s.attrib["d"]), 1 + int(s.get("r", 0))) for s in element.iterfind(".//{*}S")]
        count = sum(times for _, times in runs)
        seconds = sum(ticks * times for ticks, times in runs) / scale / max(1, count)
    first = int(template["startNumber"])
    segments = tuple(path(template["media"], number) for number in range(first, first + count))
    return Rung(path(template["initialization"]), segments, seconds, first, live)
