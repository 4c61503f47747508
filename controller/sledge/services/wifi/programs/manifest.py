"""Parses static DASH manifests with numbered segments of one length, as ffmpeg writes them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from xml.etree import ElementTree

_DURATION = re.compile(r"PT(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


@dataclass(frozen=True)
class Rung:
    """One representation of the video: its files at one bitrate."""

    initialization: str
    segments: tuple[str, ...]
    segment_seconds: float


def read_ladder(text: bytes) -> dict[int, Rung]:
    """The rungs by their bitrate."""
    root = ElementTree.fromstring(text)
    duration = _DURATION.fullmatch(root.get("mediaPresentationDuration", ""))
    if not duration:
        raise ValueError("the manifest is not that of a finished video")
    hours, minutes, seconds = (float(part or 0) for part in duration.groups())
    length = 3600 * hours + 60 * minutes + seconds
    return {
        int(each.attrib["bandwidth"]): _rung(each.attrib["id"], template.attrib, length)
        for each in root.iterfind(".//{*}Representation")
        for template in each.iterfind("{*}SegmentTemplate")
    }


def _rung(name: str, template: dict[str, str], length: float) -> Rung:
    def path(pattern: str, number: int = 0) -> str:
        named = pattern.replace("$RepresentationID$", name)
        return re.sub(r"\$Number(%0\d+d)?\$", lambda found: (found[1] or "%d") % number, named)

    seconds = int(template["duration"]) / int(template["timescale"])
    first = int(template["startNumber"])
    numbers = range(first, first + max(1, round(length / seconds)))
    segments = tuple(path(template["media"], number) for number in numbers)
    return Rung(path(template["initialization"]), segments, seconds)
