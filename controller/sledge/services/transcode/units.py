"""A transcode slice's unit on a node: one ffmpeg container."""

from sledge.esp import Grant
from sledge.hosts import Container, Share
from sledge.services.service import Situation, usable_cpus
from sledge.services.transcode import health, inputs
from sledge.services.transcode.settings import (
    SERVICE,
    TranscodeSection,
    TranscodeSlice,
    megapixels,
)
from sledge.testbed import Testbed

X265_MAX_THREADS = 16
"""With more, libx265 refuses to start."""

_ENCODERS = {
    "h264": ("libx264", "-preset", "veryfast"),
    "h265": ("libx265", "-preset", "veryfast", "-x265-params", "log-level=error"),
    "vp9": ("libvpx-vp9", "-deadline", "realtime", "-row-mt", "1"),
    "mpeg4": ("mpeg4",),
}
_ALIASES = {encoder: codec for codec, (encoder, *_) in _ENCODERS.items()} | {"hevc": "h265"}


def container(situation: Situation, name: str, job: TranscodeSlice, grant: Grant) -> Container:
    """One that runs and repeats its input by seeking is not restarted just to reopen it instead."""
    testbed = situation.testbed
    seeking = _container(testbed, name, job, grant, reopen=False)
    if not (job.input and testbed.settings(TranscodeSection, grant.node).reopen_inputs):
        return seeking
    ended = {each.unit.id for each in situation.observed if not each.running}
    alive = (unit for unit in situation.running if unit.id == seeking.id and unit.id not in ended)
    if any(unit.digest == seeking.digest for unit in alive):
        return seeking
    return _container(testbed, name, job, grant, reopen=True)


def _container(
    testbed: Testbed, name: str, job: TranscodeSlice, grant: Grant, reopen: bool
) -> Container:
    node = testbed.nodes[grant.node]
    settings = testbed.settings(TranscodeSection, grant.node)
    if job.input:
        location = settings.media.get(job.input, job.input)
        source = inputs.looped(location, reopen=reopen, host_network=settings.host_network)
    else:
        source = inputs.generated(job.size)
    # Enough threads for the node's largest possible quota, so that a resize needs no restart.
    threads = len(node.usable_cores)
    return Container(
        node=grant.node,
        name=f"ffmpeg-{name}",
        service=SERVICE,
        shares=(Share(name, grant.amount),),
        image=settings.image,
        argv=_argv(job, source, threads),
        cpus=usable_cpus(node),
        mounts=source.mounts,
        files=source.files,
        network=source.network,
        sign=health.FIRST_FRAME,
        timeout=health.start_timeout(job.size, grant.amount),
        memory=round(settings.memory or _default_megabytes(job, threads)) * 1_000_000,
        pids=settings.pids or 512 + 8 * threads,
    )


def _argv(job: TranscodeSlice, source: inputs.Input, threads: int) -> tuple[str, ...]:
    codec = _ALIASES.get(job.codec, job.codec)
    encoder_threads = min(threads, X265_MAX_THREADS) if codec == "h265" else threads
    return (
        *("ffmpeg", "-nostdin", "-y", "-hide_banner", "-nostats", "-progress", "pipe:1"),
        *(("-re",) if job.realtime else ()),
        *("-threads", str(threads), *source.options),
        *("-an", "-s", job.size, "-pix_fmt", "yuv420p"),
        *("-c:v", *_ENCODERS[codec], "-threads", str(encoder_threads)),
        *("-f", "null", "-"),
    )


def _default_megabytes(job: TranscodeSlice, threads: int) -> float:
    """Over twice what any codec was measured to take. Each thread holds frames of its own."""
    encoding = 256 + megapixels(job.size) * (400 + 25 * threads)
    decoding = 1000 + 160 * threads  # an input's size is unknown, so this allows for 8K
    return encoding + decoding if job.input else encoding
