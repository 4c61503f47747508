"""transcode: one ffmpeg container on each node of the slice, under a CFS quota."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Annotated, Literal

from sledge.errors import Mistake
from sledge.esp import Grant
from sledge.hosts import Container, DockerQuery, Imitation, Need, Observed, Scene, Share, Unit
from sledge.services.service import Metric, Offer, Sample, Service, Situation, usable_cpus
from sledge.testbed import Section, Slice, Testbed, quantities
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

QUOTA = Metric("sledge_slice_cpu_quota_cores", "The CFS quota that Docker holds for the slice.")
THROTTLED = Metric(
    "sledge_slice_cpu_throttled_seconds_total", "Time spent waiting for quota.", "counter"
)
FRAMES = Metric("sledge_slice_frames_total", "Frames transcoded.", "counter")

_FRAME_RATE = 25
_ENCODERS = {
    "h264": ("libx264", "-preset", "veryfast"),
    "h265": ("libx265", "-preset", "veryfast", "-x265-params", "log-level=error"),
    "vp9": ("libvpx-vp9", "-deadline", "realtime", "-row-mt", "1"),
    "mpeg4": ("mpeg4",),
}
_ALIASES = {encoder: codec for codec, (encoder, *_) in _ENCODERS.items()} | {"hevc": "h265"}

Source = Annotated[
    Text,
    matching(r"/.+|(https?|rtsp|rtmps?|srt|udp)://.+", "an absolute path on the node, or a URL"),
]


class TranscodeSection(Section):
    key = "transcode"
    testbed_wide = frozenset({"media"})

    image: Annotated[str, matching(r"\w[\w.:/@-]*", "the name of an image")] = "sledge-ffmpeg"
    media: Mapping[Annotated[Name, declares("media source")], Source] = {}
    """Inputs by name, so that a tenant can choose one without giving a path."""


class TranscodeSlice(Slice):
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
        # Memory grows with the frame, and no quota holds it.
        OpenToTenants(
            among=("320x180", "320x240", "640x360", "640x480", "854x480", "1280x720", "1920x1080")
        ),
    ] = "1280x720"
    realtime: Annotated[bool, OpenToTenants()] = False
    """Keep to the input's frame rate, instead of using the whole quota."""


class _Ffmpeg(Imitation):
    FRAMES_PER_CPU_SECOND = 60

    def load(self, scene: Scene) -> float:
        paced = isinstance(scene.unit, Container) and "-re" in scene.unit.argv
        return _FRAME_RATE / self.FRAMES_PER_CPU_SECOND if paced else float("inf")

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        frames = int(scene.cpu_seconds * self.FRAMES_PER_CPU_SECOND)
        return {"stdout": f"frame={frames}\nprogress=continue\n"}


class Transcode(Service):
    name = "transcode"
    measure = quantities.CORES
    step = 0.01  # the kernel's smallest quota is 1 ms, in a period of 100 ms
    resource = "cores"
    slice_kind = TranscodeSlice
    section = TranscodeSection
    imitations = {"ffmpeg": _Ffmpeg()}

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(cores=1)

    def mistakes(self, testbed: Testbed) -> Iterator[Mistake]:
        media = testbed.settings(TranscodeSection).media
        for name, job in testbed.slices_of(TranscodeSlice).items():
            if job.input and job.input not in media and not re.match(r"/|\w+://", job.input):
                cause = (
                    "should be an absolute path on the node, a URL, or a name in transcode.media"
                )
                yield Mistake(("slices", name, "input"), cause)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        if machine in testbed.nodes:
            image = testbed.settings(TranscodeSection, machine).image
            remedy = "Install Docker, start it, and add this login to the docker group."
            yield Need("Docker", DockerQuery("/version"), remedy)
            remedy = f"On this host, run `docker build -t {image} deploy/ffmpeg`."
            yield Need(f"image {image}", DockerQuery(f"/images/{image}/json"), remedy)

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed = situation.testbed
        jobs = testbed.slices_of(TranscodeSlice)
        for name, placed in grants.items():
            for grant in placed:
                yield self._container(testbed, name, jobs[name], grant)

    def _container(
        self, testbed: Testbed, name: str, job: TranscodeSlice, grant: Grant
    ) -> Container:
        node = testbed.nodes[grant.node]
        settings = testbed.settings(TranscodeSection, grant.node)
        source = settings.media.get(job.input, job.input) if job.input else None
        mounts = {}
        if source is None:
            reading = ("-f", "lavfi", "-i", f"testsrc2=size={job.size}:rate={_FRAME_RATE}")
        elif source.startswith("/"):
            mounts[source] = f"/input{PurePosixPath(source).suffix}"
            reading = ("-stream_loop", "-1", "-i", mounts[source])
        else:
            reading = ("-stream_loop", "-1", "-i", source)
        # Threads for the largest quota that it can get here, so that a new one needs no restart.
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
            service=self.name,
            shares=(Share(name, grant.amount),),
            image=settings.image,
            argv=argv,
            cpus=usable_cpus(node),
            mounts=mounts,
            network=source is not None and not mounts,
            sign="progress=continue",
        )

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        for each in observed:
            if not (each.running and each.usage and isinstance(each.unit, Container)):
                continue
            labels = {"slice": each.unit.shares[0].slice, "node": each.unit.node}
            yield QUOTA(each.unit.cores, **labels)
            yield THROTTLED(each.usage.throttled_seconds, **labels)
            output = each.tails["stdout"].text if "stdout" in each.tails else ""
            if frames := re.findall(r"^frame=\s*(\d+)", output, re.MULTILINE):
                yield FRAMES(int(frames[-1]), **labels)
