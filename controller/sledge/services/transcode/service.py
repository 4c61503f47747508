"""The transcode service, as the controller sees it. The modules beside this one do the work."""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

from sledge.esp import Grant
from sledge.hosts import Container, Finding, Need, Observed
from sledge.services.container.quota_service import QuotaService
from sledge.services.service import Sample, Situation
from sledge.services.transcode.fakes import FakeFfmpeg
from sledge.services.transcode.health import findings_of
from sledge.services.transcode.metrics import samples_of
from sledge.services.transcode.requirements import find_needs
from sledge.services.transcode.settings import TranscodeSection, TranscodeSlice
from sledge.services.transcode.units import transcoder
from sledge.services.transcode.validation import TranscodeFormat
from sledge.testbed import Testbed


class Transcode(TranscodeFormat, QuotaService):
    """Slices of CPU, each used by ffmpeg containers."""

    imitations = {"ffmpeg": FakeFfmpeg()}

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

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield from super().needs(testbed, machine)
        yield from find_needs(testbed, machine)

    def containers(
        self, situation: Situation, grants: Mapping[str, Sequence[Grant]]
    ) -> Iterator[Container]:
        testbed = situation.testbed
        for name, placed in grants.items():
            for grant in placed:
                yield transcoder(situation, _job(testbed, name), self.placed(testbed, name, grant))

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        return findings_of(observed)

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        yield from super().samples(observed)
        yield from samples_of(observed)


def _job(testbed: Testbed, name: str) -> TranscodeSlice:
    return cast(TranscodeSlice, testbed.slices[name])
