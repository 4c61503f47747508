"""What a node must have to run a transcoder."""

from collections.abc import Iterator

from sledge.hosts import DockerQuery, Need
from sledge.services.transcode.settings import TranscodeSection
from sledge.testbed import Testbed


def find_needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if machine in testbed.nodes:
        image = testbed.settings(TranscodeSection, machine).image
        remedy = "Install Docker, start it, and add this login to the docker group."
        yield Need("Docker", DockerQuery("/version"), remedy)
        remedy = f"On this host, run `docker build -t {image} deploy/ffmpeg`."
        yield Need(f"image {image}", DockerQuery(f"/images/{image}/json"), remedy)
