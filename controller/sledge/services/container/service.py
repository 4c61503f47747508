"""The container service, as the controller sees it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

from sledge.esp import Grant
from sledge.hosts import Container, Need, Unit
from sledge.services.container import ports
from sledge.services.container.fakes import FakeImage
from sledge.services.container.quota_service import QuotaService
from sledge.services.container.requirements import image_need, images
from sledge.services.container.settings import SERVICE, ContainerSection, ContainerSlice, Job
from sledge.services.container.validation import ContainerFormat
from sledge.services.service import Situation
from sledge.testbed import Testbed

_CAPABILITIES = ("CHOWN", "FOWNER", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID")
"""What a server's image needs to set up its files as root, and then change to its own user."""
_SETTLE_SECONDS = 1


class AnyContainer(ContainerFormat, QuotaService):
    """Slices that each run an image of the operator's choice."""

    imitations = {SERVICE: FakeImage()}

    def whole(self, testbed: Testbed, name: str) -> bool:
        return True

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        job, settings = _job(testbed, name), testbed.settings(ContainerSection, node)
        return {"memory": job.memory or settings.memory, "storage": job.storage or settings.storage}

    def single_job(self, testbed: Testbed, name: str) -> object:
        job = _job(testbed, name)
        return [job.image, job.entrypoint, job.command, dict(job.env)] if job.once else None

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield from super().needs(testbed, machine)
        # Not essential, since an image that one slice lacks must not keep another from starting.
        for image, asked in images(testbed, machine).items() if machine in testbed.nodes else ():
            yield replace(image_need(image), essential=False, advisory=not asked)

    def own_needs(self, unit: Unit) -> Iterator[Need]:
        assert isinstance(unit, Container)
        yield image_need(unit.image)

    def containers(
        self, situation: Situation, grants: Mapping[str, Sequence[Grant]]
    ) -> Iterator[Container]:
        testbed = situation.testbed
        placed = [(name, _job(testbed, name), grant) for name in grants for grant in grants[name]]
        numbers = ports.assign(
            situation,
            (ports.PortId(n, grant.node, port) for n, job, grant in placed for port in job.ports),
        )
        for name, job, grant in placed:
            node = grant.node
            listen, host = ports.listening_at(situation, node)
            yield replace(
                self.placed(testbed, name, grant),
                name=f"container-{name}",
                image=str(job.image),
                argv=job.entrypoint,
                command=job.command,
                env=job.env,
                capabilities=_CAPABILITIES,
                network=True,
                ports={p: (listen, numbers[ports.PortId(name, node, p)]) for p in job.ports},
                address=host if job.ports else "",
                settle=_SETTLE_SECONDS,
                memory=round(self.reserves(testbed, name, node)["memory"] * 1e6),
                pids=testbed.settings(ContainerSection, node).pids,
            )

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        published = {
            f"{unit.address}:{number}": port.removesuffix("/tcp")
            for unit in sorted(units, key=lambda unit: unit.node)
            if isinstance(unit, Container) and not unit.done
            for port, (_, number) in unit.ports.items()
        }
        columns = {"address": [*published], "port": [*published.values()]}
        return {key: ", ".join(values) for key, values in columns.items() if values}


def _job(testbed: Testbed, name: str) -> Job:
    return cast(ContainerSlice, testbed.slices[name]).job(testbed.settings(ContainerSection))
