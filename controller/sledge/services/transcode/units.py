"""A transcode slice's unit on a node: one ffmpeg container."""

from pathlib import PurePosixPath

from sledge.esp import Grant
from sledge.hosts import Container, Share
from sledge.services.service import usable_cpus
from sledge.services.transcode.health import SIGN
from sledge.services.transcode.settings import FRAME_RATE, SERVICE, TranscodeSection, TranscodeSlice
from sledge.testbed import Testbed

_ENCODERS = {
    "h264": ("libx264", "-preset", "veryfast"),
    "h265": ("libx265", "-preset", "veryfast", "-x265-params", "log-level=error"),
    "vp9": ("libvpx-vp9", "-deadline", "realtime", "-row-mt", "1"),
    "mpeg4": ("mpeg4",),
}
_ALIASES = {encoder: codec for codec, (encoder, *_) in _ENCODERS.items()} | {"hevc": "h265"}


def container(testbed: Testbed, name: str, job: TranscodeSlice, grant: Grant) -> Container:
    node = testbed.nodes[grant.node]
    settings = testbed.settings(TranscodeSection, grant.node)
    source = settings.media.get(job.input, job.input) if job.input else None
    mounts = {}
    if source is None:
        reading = ("-f", "lavfi", "-i", f"testsrc2=size={job.size}:rate={FRAME_RATE}")
    elif source.startswith("/"):
        mounts[source] = f"/input{PurePosixPath(source).suffix}"
        reading = ("-stream_loop", "-1", "-i", mounts[source])
    else:
        reading = ("-stream_loop", "-1", "-i", source)
    # Enough threads for the node's largest possible quota, so that a resize needs no restart.
    threads = ("-threads", str(len(node.usable_cores)))
    argv = (
        *("ffmpeg", "-nostdin", "-y", "-hide_banner", "-nostats", "-progress", "pipe:1"),
        *(("-re",) if job.realtime else ()),
        *threads,
        *reading,
        *("-an", "-s", job.size, "-pix_fmt", "yuv420p"),
        *("-c:v", *_ENCODERS[_ALIASES.get(job.codec, job.codec)]),
        *threads,
        *("-f", "null", "-"),
    )
    return Container(
        node=grant.node,
        name=f"ffmpeg-{name}",
        service=SERVICE,
        shares=(Share(name, grant.amount),),
        image=settings.image,
        argv=argv,
        cpus=usable_cpus(node),
        mounts=mounts,
        network=source is not None and not mounts,
        sign=SIGN,
    )
