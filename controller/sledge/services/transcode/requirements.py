"""What a node must have to run a transcoder, besides Docker."""

from collections.abc import Iterator
from dataclasses import replace

from sledge.hosts import Need
from sledge.services.container.requirements import image_need
from sledge.services.transcode.settings import TranscodeSection, TranscodeSlice
from sledge.testbed import Testbed


def find_needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    if machine in testbed.nodes:
        image = testbed.settings(TranscodeSection, machine).image
        remedy = f"On this host, run `docker build -t {image} deploy/ffmpeg`."
        unused = not any(isinstance(each, TranscodeSlice) for each in testbed.slices.values())
        yield replace(image_need(image), remedy=remedy, advisory=unused)
