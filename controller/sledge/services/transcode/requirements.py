"""What a node must have to run a transcoder."""

from collections.abc import Iterator
from functools import partial

from sledge.hosts import DockerQuery, Need
from sledge.services.transcode.settings import TranscodeSection, TranscodeSlice
from sledge.testbed import Testbed


def find_needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if machine not in testbed.nodes:
        return
    need = partial(Need, advisory=not testbed.slices_of(TranscodeSlice))
    image = testbed.settings(TranscodeSection, machine).image
    yield need(
        "Docker",
        DockerQuery("/version"),
        "Install Docker, start it, and add this login to the docker group.",
    )
    yield need(
        "CPU quotas",
        DockerQuery("/info", expect="CpuCfsQuota"),
        "Docker needs a kernel with CONFIG_CFS_BANDWIDTH, and the cpu controller of cgroups.",
    )
    yield need(
        f"image {image}",
        DockerQuery(f"/images/{image}/json"),
        f"On this host, run `docker build -t {image} deploy/ffmpeg`.",
    )
