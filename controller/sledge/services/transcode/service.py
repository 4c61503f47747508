"""The transcode service, as the controller sees it. The modules beside this one do the work."""

from collections.abc import Iterator, Mapping, Sequence

from sledge.errors import Mistake
from sledge.esp import Grant
from sledge.hosts import Finding, Need, Observed, Unit
from sledge.services.service import Offer, Sample, Service, Situation
from sledge.services.transcode.fakes import FakeFfmpeg
from sledge.services.transcode.health import findings_of
from sledge.services.transcode.metrics import samples_of
from sledge.services.transcode.requirements import find_needs
from sledge.services.transcode.settings import SERVICE, TranscodeSection, TranscodeSlice
from sledge.services.transcode.units import container
from sledge.services.transcode.validation import find_mistakes, find_warnings
from sledge.testbed import Testbed, quantities


class Transcode(Service):
    """Slices of CPU, each used by ffmpeg containers under a CFS quota."""

    name = SERVICE
    measure = quantities.CORES
    step = 0.01  # the kernel's smallest quota is 1 ms, in a period of 100 ms
    resource = "cores"
    slice_kind = TranscodeSlice
    section = TranscodeSection
    imitations = {"ffmpeg": FakeFfmpeg()}

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(cores=1)

    def mistakes(self, testbed: Testbed) -> Iterator[Mistake]:
        return find_mistakes(testbed)

    def warnings(self, testbed: Testbed) -> Iterator[Mistake]:
        return find_warnings(testbed)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        return find_needs(testbed, machine)

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        jobs = situation.testbed.slices_of(TranscodeSlice)
        for name, placed in grants.items():
            for grant in placed:
                yield container(situation, name, jobs[name], grant)

    def is_private(self, unit: Unit) -> bool:
        return True

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        return findings_of(observed)

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        return samples_of(observed)
