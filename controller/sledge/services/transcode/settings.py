"""The keys of the `transcode` section and of a transcode slice."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field

from sledge.services.container.settings import Image, Memory, Pids, QuotaSlice, Retries, Storage
from sledge.testbed import Section
from sledge.testbed.fields import (
    ANY_CASE,
    BitRate,
    FromTenantList,
    Megabytes,
    Name,
    OpenToTenants,
    Text,
    declares,
    matching,
)

SERVICE = "transcode"
FRAME_RATE = 25
"""Frames per second of the test pattern."""

Output = Literal["mp4", "dash", "hls"]
Source = Annotated[
    Text,
    matching(r"/.+|(https?|rtsp|rtmps?|srt|udp)://.+", "an absolute path on the node, or a URL"),
]

_CODEC_NAMES = {
    **dict.fromkeys(["h.264", "avc", "x264"], "h264"),
    **dict.fromkeys(["h.265", "x265"], "h265"),
    "mpeg-4": "mpeg4",
}
_SIZE_NAMES = {
    "360p": "640x360",
    "480p": "854x480",
    "720p": "1280x720",
    "1080p": "1920x1080",
    "2160p": "3840x2160",
}


def _codec(typed: object) -> object:
    return _CODEC_NAMES.get(typed, typed) if isinstance(typed, str) else typed


def _size(typed: object) -> object:
    if not isinstance(typed, str):
        return typed
    return _SIZE_NAMES.get(typed) or re.sub(r"\s*[x\N{MULTIPLICATION SIGN}*:]\s*", "x", typed)


def megapixels(size: str) -> float:
    width, height = map(int, size.split("x"))
    return width * height / 1e6


class TranscodeSection(Section):
    """The `transcode` section of a testbed file."""

    key = SERVICE
    testbed_wide = frozenset({"media"})

    image: Image = "sledge-ffmpeg"
    media: Mapping[Annotated[Name, declares("media source")], Source] = {}
    """Inputs by name, so that a tenant can choose one without giving a path."""
    memory: Annotated[Megabytes, Field(ge=16)] | None = None
    """Each container's memory limit. The default grows with the frame size and the threads."""
    pids: Pids | None = None
    """The most threads that each container may have."""
    storage: Storage = 1000
    """The limit on the output of a slice that sets no `storage`."""
    host_network: bool = False
    """Give containers that read a URL the node's own network. A loopback URL always has it."""
    reopen_inputs: bool = True
    """Repeat an input that may not be seekable by opening it anew. This needs ffmpeg 5."""


class TranscodeSlice(QuotaSlice):
    """A slice that transcodes one input, once or over and over."""

    input: Annotated[Text | None, FromTenantList("media", "media source")] = None
    codec: Annotated[
        Literal["h264", "h265", "hevc", "vp9", "mpeg4", "libx264", "libx265", "libvpx-vp9"],
        BeforeValidator(_codec),
        ANY_CASE,
        OpenToTenants(),
    ] = "h264"
    size: Annotated[
        str,
        matching(r"[1-9]\d{0,2}[02468]x[1-9]\d{0,2}[02468]", "even sides, such as 1280x720"),
        BeforeValidator(_size),
        ANY_CASE,
        # Memory use grows with the frame size, so tenants choose among common sizes.
        OpenToTenants(
            among=("320x180", "320x240", "640x360", "640x480", "854x480", "1280x720", "1920x1080")
        ),
    ] = "1280x720"
    realtime: Annotated[bool, OpenToTenants()] = False
    """Keep to the input's frame rate, instead of using the whole quota."""
    output: Annotated[Annotated[Output, ANY_CASE] | None, OpenToTenants(among=get_args(Output))] = (
        None
    )
    """The format to write to its results. Without one, the output is discarded."""
    bitrate: Annotated[BitRate, Field(ge=10e3, le=1e9)] | None = None
    """The video's bitrate. Without one, it is encoded at constant quality."""
    once: Annotated[bool, OpenToTenants()] = False
    retries: Annotated[Retries | None, OpenToTenants(among=("0", "1", "2"))] = None
    """How often a slice with `once` and an `output` is tried again before it has `crashed`."""
    storage: Storage | None = None
    memory: Memory | None = None
    """Its memory limit. Admission reserves this, but not the section's `memory`."""
