"""Mistakes and warnings about the inputs and outputs of transcode slices."""

import re
from collections.abc import Iterator

from sledge.errors import KeyPath, Mistake
from sledge.hosts.helper.redaction import redact
from sledge.services.transcode.inputs import Url
from sledge.services.transcode.settings import SERVICE, TranscodeSection, TranscodeSlice
from sledge.testbed import Testbed

_CONNECTING = frozenset(
    {"ftp", "http", "https", "rtmp", "rtmps", "rtsp", "rtsps", "sftp", "srt", "tcp", "tls"}
)
_LISTENING = re.compile(r"^(udp|rtp)://|[?&](listen\b(?!=0)|mode=listener)", re.IGNORECASE)


def mistakes(testbed: Testbed) -> Iterator[Mistake]:
    for place, source in _sources(testbed):
        if not re.match(r"/|\w+://", source):
            cause = "should be an absolute path on the node, a URL, or a name in transcode.media"
            yield Mistake(place, cause)
    for name, job in testbed.slices_of(TranscodeSlice).items():
        if job.storage and not job.output:
            cause = "is for its output, and it keeps none. Add `output: mp4`, or leave this out"
            yield Mistake(("slices", name, "storage"), cause)
        if job.retries is not None and not (job.once and job.output):
            cause = "is for a job that keeps a result. Add `once: true` and an `output`"
            yield Mistake(("slices", name, "retries"), cause)


def warnings(testbed: Testbed) -> Iterator[Mistake]:
    host_network = any(testbed.settings(TranscodeSection, n).host_network for n in testbed.nodes)
    for place, source in _sources(testbed):
        if not source.startswith("/"):
            yield from (Mistake(place, cause) for cause in _doubts(source, host_network))


def _doubts(source: str, host_network: bool) -> Iterator[str]:
    url = Url.of(source)
    if redact(source) != source:
        yield (
            "has a password or a token, which ffmpeg must be given. "
            "Anyone who can run ps or use Docker on the node may read it"
        )
    if url.scheme == "file":
        yield "is a file inside the container. For one on the node, leave out file://"
    elif _LISTENING.search(source):
        if not (host_network or url.is_loopback):
            yield (
                "listens inside the container, where nothing sent to the node arrives. "
                "Set transcode.host_network: true"
            )
    elif url.scheme not in _CONNECTING:
        yield f"starts with {url.scheme}://, which ffmpeg may not be able to read"


def _sources(testbed: Testbed) -> Iterator[tuple[KeyPath, str]]:
    """Each input path or URL in the testbed file, with the keys that lead to it."""
    media = testbed.settings(TranscodeSection).media
    for name, source in media.items():
        yield (SERVICE, "media", name), source
    for name, job in testbed.slices_of(TranscodeSlice).items():
        if job.input and job.input not in media:
            yield ("slices", name, "input"), job.input
