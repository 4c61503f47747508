"""The container service, as the controller sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sledge.errors import KeyPath, Mistake
from sledge.esp import Grant
from sledge.hosts import Container, Need, Unit
from sledge.services.container import isolation, metrics, units
from sledge.services.container.fakes import FakeImage
from sledge.services.container.quota_service import QuotaService
from sledge.services.container.requirements import image_need, images
from sledge.services.container.settings import (
    SERVICE,
    ContainerSection,
    ContainerSlice,
    Job,
    job_of,
)
from sledge.services.service import Situation
from sledge.testbed import Testbed

_OWN_IMAGE_RETRIES = 2
"""For a tenant's job that is not from a preset, and sets no `retries`."""


class AnyContainer(QuotaService):
    """Slices that each run an image of the operator's choice."""

    name = SERVICE
    slice_kind = ContainerSlice
    section = ContainerSection
    imitations = {SERVICE: FakeImage()}
    charts = (metrics.CHART,)

    containers = staticmethod(units.containers)
    image_source = staticmethod(units.image_source)
    samples = staticmethod(metrics.samples)

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        for unit in super().units(situation, grants):
            # A node makes its firewall from its containers' settings, finished ones included.
            if isinstance(unit, Container) and unit.done and unit.isolation:
                yield replace(unit, firewall=isolation.firewall(situation.testbed, unit.node))
            else:
                yield unit

    def whole(self, testbed: Testbed, name: str) -> bool:
        return True

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        job, settings = job_of(testbed, name), testbed.settings(ContainerSection, node)
        return {"memory": job.memory or settings.memory, "storage": job.storage or settings.storage}

    def single_job(self, testbed: Testbed, name: str) -> object:
        job = job_of(testbed, name)
        return [job.image, job.entrypoint, job.command, dict(job.env)] if job.once else None

    def retries(self, testbed: Testbed, name: str) -> int | None:
        job = job_of(testbed, name)
        is_tenants_own = name in (testbed.rentals or ()) and isinstance(job, ContainerSlice)
        return _OWN_IMAGE_RETRIES if job.retries is None and is_tenants_own else job.retries

    def resumes(self, testbed: Testbed, name: str) -> bool:
        asked = job_of(testbed, name).resume
        return super().resumes(testbed, name) if asked is None else asked

    def warnings(self, testbed: Testbed) -> Iterator[Mistake]:
        presets = testbed.settings(ContainerSection).presets
        jobs: dict[KeyPath, Job] = {(SERVICE, "presets", n): each for n, each in presets.items()}
        for name, each in testbed.slices_of(ContainerSlice).items():
            if each.model_fields_set & {"once", "retries"}:
                jobs["slices", name] = job_of(testbed, name)
        for path, job in jobs.items():
            if job.once and job.retries is None:
                cause = "has no retries, so if it fails it is run again for ever. Set retries: 2"
                yield Mistake(path, cause)
            elif job.retries is not None and not job.once:
                cause = "is only for jobs. Without once: true, it is restarted whenever it stops"
                yield Mistake((*path, "retries"), cause)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield from super().needs(testbed, machine)
        if machine not in testbed.nodes:
            return
        # These are not essential here: what one slice lacks must not stop other slices.
        yield from (replace(n, essential=False) for n in self.placement_needs(testbed, machine))
        if testbed.settings(ContainerSection, machine).pull == "never":
            for image, asked in images(testbed, machine).items():
                yield replace(image_need(image), essential=False, advisory=not asked)

    def placement_needs(self, testbed: Testbed, node: str) -> Iterator[Need]:
        if isolation.is_used(testbed):
            yield isolation.need(testbed.settings(ContainerSection, node).runtime)

    def unfit_nodes(self, situation: Situation, name: str) -> Mapping[str, str]:
        lacking = [n for n, report in situation.reports.items() if isolation.NEED in report.lacks]
        if not (lacking and job_of(situation.testbed, name).isolate):
            return {}
        # One failed check does not evict a container whose firewall is in force.
        homes = {
            unit.node
            for unit in situation.running
            if isinstance(unit, Container) and unit.shares[0].slice == name and unit.firewall
        }
        return {node: "isolate a container" for node in lacking if node not in homes}

    def own_needs(self, unit: Unit) -> Iterator[Need]:
        assert isinstance(unit, Container)
        if not unit.pull:
            yield image_need(unit.image)
        if unit.isolation:
            yield isolation.need(unit.isolation.runtime)

    def inventory(self, testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
        used = {image for node in machines for image in images(testbed, node)}
        isolates = {"sledge_isolation": True} if machines and isolation.is_used(testbed) else {}
        return {"sledge_container_images": sorted(used), **isolates}

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        published = [
            (f"{unit.address}:{number}", port.removesuffix("/tcp"))
            for unit in sorted(units, key=lambda unit: unit.node)
            if isinstance(unit, Container) and not unit.done
            for port, (_, number) in unit.ports.items()
        ]
        columns = zip(("address", "port"), zip(*published, strict=True), strict=False)
        return {key: ", ".join(values) for key, values in columns}
