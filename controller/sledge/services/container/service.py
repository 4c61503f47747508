"""The container service, as the controller sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sledge.hosts import Container, Need, Unit
from sledge.services.container import metrics, units
from sledge.services.container.fakes import FakeImage
from sledge.services.container.quota_service import QuotaService
from sledge.services.container.requirements import image_need, images
from sledge.services.container.settings import SERVICE, ContainerSection, ContainerSlice, job_of
from sledge.testbed import Testbed


class AnyContainer(QuotaService):
    """Slices that each run an image of the operator's choice."""

    name = SERVICE
    slice_kind = ContainerSlice
    section = ContainerSection
    imitations = {SERVICE: FakeImage()}
    charts = (metrics.CHART,)

    containers = staticmethod(units.containers)
    samples = staticmethod(metrics.samples)

    def whole(self, testbed: Testbed, name: str) -> bool:
        return True

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        job, settings = job_of(testbed, name), testbed.settings(ContainerSection, node)
        return {"memory": job.memory or settings.memory, "storage": job.storage or settings.storage}

    def single_job(self, testbed: Testbed, name: str) -> object:
        job = job_of(testbed, name)
        return [job.image, job.entrypoint, job.command, dict(job.env)] if job.once else None

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield from super().needs(testbed, machine)
        # Images are not essential here: one slice's missing image must not stop other slices.
        for image, asked in images(testbed, machine).items() if machine in testbed.nodes else ():
            yield replace(image_need(image), essential=False, advisory=not asked)

    def own_needs(self, unit: Unit) -> Iterator[Need]:
        assert isinstance(unit, Container)
        yield image_need(unit.image)

    def inventory(self, testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
        used = {image for node in machines for image in images(testbed, node)}
        return {"sledge_container_images": sorted(used)}

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        published = {
            f"{unit.address}:{number}": port.removesuffix("/tcp")
            for unit in sorted(units, key=lambda unit: unit.node)
            if isinstance(unit, Container) and not unit.done
            for port, (_, number) in unit.ports.items()
        }
        columns = {"address": [*published], "port": [*published.values()]}
        return {key: ", ".join(values) for key, values in columns.items() if values}
