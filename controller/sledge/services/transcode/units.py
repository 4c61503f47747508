"""A transcode slice's unit on a node: one ffmpeg container."""

from dataclasses import replace

from sledge.hosts import Container
from sledge.services.service import Situation
from sledge.services.transcode import health, inputs, outputs
from sledge.services.transcode.settings import (
    TranscodeSection,
    TranscodeSlice,
    megapixels,
)
from sledge.testbed import Testbed

X265_MAX_THREADS = 16
"""libx265 refuses to start with more threads than this."""

_ENCODERS = {
    "h264": ("libx264", "-preset", "veryfast"),
    "h265": ("libx265", "-preset", "veryfast", "-x265-params", "log-level=error"),
    "vp9": ("libvpx-vp9", "-deadline", "realtime", "-row-mt", "1"),
    "mpeg4": ("mpeg4",),
}
_ALIASES = {encoder: codec for codec, (encoder, *_) in _ENCODERS.items()} | {"hevc": "h265"}


def transcoder(situation: Situation, job: TranscodeSlice, placed: Container) -> Container:
    """Give a container its ffmpeg command, its input, and limits that suit them.

    A running transcoder that repeats its input by seeking is not restarted to reopen it instead.
    """
    testbed = situation.testbed
    seeking = _container(testbed, job, placed, reopen=False)
    if not (job.input and testbed.settings(TranscodeSection, placed.node).reopen_inputs):
        return seeking
    ended = {each.unit.id for each in situation.observed if not each.running}
    alive = (unit for unit in situation.running if unit.id == seeking.id and unit.id not in ended)
    if any(unit.digest == seeking.digest for unit in alive):
        return seeking
    return _container(testbed, job, placed, reopen=True)


def _container(testbed: Testbed, job: TranscodeSlice, placed: Container, reopen: bool) -> Container:
    settings = testbed.settings(TranscodeSection, placed.node)
    if job.input:
        location = settings.media.get(job.input, job.input)
        repeat: inputs.Repeat = None if job.once else "reopen" if reopen else "seek"
        source = inputs.read(location, repeat, host_network=settings.host_network)
    else:
        source = inputs.generated(job.size, job.once)
    # Enough threads for the node's largest possible quota, so that a resize needs no restart.
    threads = len(testbed.nodes[placed.node].usable_cores)
    return replace(
        placed,
        name=f"ffmpeg-{placed.name}",
        image=settings.image,
        argv=_argv(job, source, threads),
        mounts=source.mounts,
        files=source.files,
        network=source.network,
        sign=health.FIRST_FRAME,
        timeout=health.start_timeout(job.size, placed.cores),
        memory=round(job.memory or settings.memory or _default_megabytes(job, threads)) * 1_000_000,
        pids=settings.pids or 512 + 8 * threads,
    )


def _argv(job: TranscodeSlice, source: inputs.Input, threads: int) -> tuple[str, ...]:
    codec = _ALIASES.get(job.codec, job.codec)
    encoder_threads = min(threads, X265_MAX_THREADS) if codec == "h265" else threads
    return (
        *("ffmpeg", "-nostdin", "-y", "-hide_banner", "-nostats", "-progress", "pipe:1"),
        *(("-re",) if job.realtime else ()),
        *("-threads", str(threads), *source.options),
        *(*outputs.streams(job.output), "-s", job.size, "-pix_fmt", "yuv420p"),
        *("-c:v", *_ENCODERS[codec], "-threads", str(encoder_threads)),
        *outputs.rate(job.output, codec, job.bitrate),
        *outputs.options(job.output, codec, job.once),
    )


def _default_megabytes(job: TranscodeSlice, threads: int) -> float:
    """The default memory limit: over twice what any codec was measured to take.

    It grows with the threads, since each holds frames of its own.
    """
    encoding = 256 + megapixels(job.size) * (400 + 25 * threads)
    decoding = 1000 + 160 * threads  # an input's size is unknown, so this allows for 8K
    return encoding + decoding if job.input else encoding
