"""The keys of the `transcode` section and of a transcode slice."""

from collections.abc import Mapping
from typing import Annotated, Literal

from sledge.testbed import Section, Slice
from sledge.testbed.fields import (
    ANY_CASE,
    Cluster,
    Cores,
    FromTenantList,
    Name,
    OpenToTenants,
    Text,
    declares,
    matching,
)

SERVICE = "transcode"
FRAME_RATE = 25
"""Frames per second of the test pattern."""

Source = Annotated[
    Text,
    matching(r"/.+|(https?|rtsp|rtmps?|srt|udp)://.+", "an absolute path on the node, or a URL"),
]


class TranscodeSection(Section):
    """The `transcode` section of a testbed file."""

    key = SERVICE
    testbed_wide = frozenset({"media"})

    image: Annotated[str, matching(r"\w[\w.:/@-]*", "the name of an image")] = "sledge-ffmpeg"
    media: Mapping[Annotated[Name, declares("media source")], Source] = {}
    """Inputs by name, so that a tenant can choose one without giving a path."""


class TranscodeSlice(Slice):
    """A slice that transcodes one input, over and over."""

    demand: Mapping[Cluster, Cores]
    input: Annotated[Text | None, FromTenantList("media", "media source")] = None
    codec: Annotated[
        Literal["h264", "h265", "hevc", "vp9", "mpeg4", "libx264", "libx265", "libvpx-vp9"],
        ANY_CASE,
        OpenToTenants(),
    ] = "h264"
    size: Annotated[
        str,
        matching(r"[1-9]\d{0,2}[02468]x[1-9]\d{0,2}[02468]", "even sides, such as 1280x720"),
        ANY_CASE,
        # Memory use grows with the frame size, so tenants choose among common sizes.
        OpenToTenants(
            among=("320x180", "320x240", "640x360", "640x480", "854x480", "1280x720", "1920x1080")
        ),
    ] = "1280x720"
    realtime: Annotated[bool, OpenToTenants()] = False
    """Keep to the input's frame rate, instead of using the whole quota."""
