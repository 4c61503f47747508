"""The transcode service, as the controller sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from sledge.hosts import Container, Need
from sledge.services.container.quota_service import QuotaService
from sledge.services.container.requirements import image_need
from sledge.services.service import Situation
from sledge.services.transcode import fakes, health, metrics, validation
from sledge.services.transcode.settings import SERVICE, TranscodeSection, TranscodeSlice
from sledge.services.transcode.units import transcoder
from sledge.testbed import Testbed


class Transcode(QuotaService):
    """Slices of CPU, each used by ffmpeg containers."""

    name = SERVICE
    slice_kind = TranscodeSlice
    section = TranscodeSection
    imitations = {"ffmpeg": fakes.FakeFfmpeg()}
    charts = (metrics.CHART,)

    mistakes = staticmethod(validation.mistakes)
    warnings = staticmethod(validation.warnings)
    findings = staticmethod(health.findings)
    samples = staticmethod(metrics.samples)

    def whole(self, testbed: Testbed, name: str) -> bool:
        job = _job(testbed, name)
        return bool(job.output or job.once)

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        job, default = _job(testbed, name), testbed.settings(TranscodeSection, node).storage
        amounts = {"memory": job.memory, "storage": job.output and (job.storage or default)}
        return {key: amount for key, amount in amounts.items() if amount}

    def single_job(self, testbed: Testbed, name: str) -> object:
        job = _job(testbed, name)
        if not job.once:
            return None
        source = testbed.settings(TranscodeSection).media.get(job.input or "", job.input)
        return [source, job.codec, job.size, job.output, job.bitrate]

    def retries(self, testbed: Testbed, name: str) -> int | None:
        return _job(testbed, name).retries

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield from super().needs(testbed, machine)
        if machine in testbed.nodes:
            image = testbed.settings(TranscodeSection, machine).image
            remedy = (
                f"On this host, run `docker build -t {image} DIR/deploy/ffmpeg`. "
                "`sledge-ctl examples DIR` writes that folder."
            )
            unused = not any(isinstance(each, TranscodeSlice) for each in testbed.slices.values())
            yield replace(image_need(image), remedy=remedy, advisory=unused)

    def inventory(self, testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
        images = {testbed.settings(TranscodeSection, node).image for node in machines}
        return {"sledge_images": sorted(images)}

    def containers(self, situation: Situation, placed: Sequence[Container]) -> Iterator[Container]:
        return (transcoder(situation, _job(situation.testbed, each.name), each) for each in placed)


def _job(testbed: Testbed, name: str) -> TranscodeSlice:
    return cast(TranscodeSlice, testbed.slices[name])
