"""What the container and transcode services share: quotas, results, and jobs that run once."""

import hashlib
import json
import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from sledge.esp import Grant
from sledge.hosts import Command, Container, Need, Observed, Share, Unit
from sledge.hosts.helper.kept_results import folder_name
from sledge.hosts.units import single_run
from sledge.services.container.requirements import docker_needs
from sledge.services.service import Offer, Service, Situation, usable_cpus
from sledge.testbed import Testbed, quantities


class QuotaService(Service):
    """Slices of CPU, each used by containers under a CFS quota."""

    measure = quantities.CORES
    step = 0.01  # the kernel's smallest quota is 1 ms, in a period of 100 ms
    resource = "cores"
    keeps_results = True

    @abstractmethod
    def containers(self, situation: Situation, placed: Sequence[Container]) -> Iterator[Container]:
        """Add the program to each container. Each has its limits, and is named after its slice."""

    @abstractmethod
    def single_job(self, testbed: Testbed, name: str) -> object:
        """The settings that define a job that runs once, as JSON data, or None for other slices.

        A finished job runs again when they change.
        """

    @abstractmethod
    def retries(self, testbed: Testbed, name: str) -> int | None:
        """How often a job is tried again after a failure. None is for ever."""

    def resumes(self, testbed: Testbed, name: str) -> bool:
        """Whether a new run starts with the last one's results. A tenant's job starts with none."""
        return name not in (testbed.rentals or ()) or self.single_job(testbed, name) is None

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(cores=1)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        return docker_needs(testbed, machine)

    def versions(self, testbed: Testbed, machine: str) -> Mapping[str, Command]:
        shown = "{{.ServerVersion}}, with cgroup v{{.CgroupVersion}} and {{.SecurityOptions}}"
        return {"Docker": Command(("docker", "info", "--format", shown))}

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed = situation.testbed
        placed = [self._placed(testbed, name, grant) for name in grants for grant in grants[name]]
        yield from self.containers(situation, placed)
        for name in sorted(situation.done):
            yield from self._done(situation, name)

    def finished(self, situation: Situation, name: str) -> Mapping[str, float]:
        filled = {seen.unit.node: seen.results_bytes for seen in situation.done.get(name, ())}
        return {unit.node: filled[unit.node] / 1e6 for unit in self._done(situation, name)}

    def inherits_results(self, situation: Situation, name: str, node: str) -> bool:
        testbed, report = situation.testbed, situation.reports.get(node)
        if self.resumes(testbed, name):
            return True
        folder, run = folder_name(name, testbed.slices[name].tenant), self._run(testbed, name)
        for unit in situation.running:
            if isinstance(unit, Container) and (unit.node, unit.results) == (node, folder):
                return not unit.done and unit.run in (run, "")  # an earlier release set none
        return report is not None and report.unfinished_runs.get(folder) == run

    def pools(self, situation: Situation) -> Mapping[str, int]:
        """An empty pool for each job that must wait, so that its claim cannot be met."""
        slices = situation.testbed.slices
        hidden = slices if situation.occupied or situation.without_docker else ()
        own = (name for name in hidden if slices[name].service == self.name)
        return {pool: 0 for name in own for pool in self.claims(situation, name)}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        """Hold back a job that may have finished on a silent node, so that it runs only once."""
        testbed = situation.testbed
        folder = folder_name(name, testbed.slices[name].tenant)
        may_be_done = single_run(name) in situation.occupied or any(
            folder in report.results
            for node in situation.without_docker
            if (report := situation.reports.get(node))
        )
        if not (may_be_done and self.single_job(testbed, name)):
            return {}
        if any(unit.shares[0].slice == name for unit in situation.running):
            return {}
        return {f"{single_run(name)}, which may be over on a node that does not answer": 1}

    def plan_warnings(self, situation: Situation, units: Sequence[Unit]) -> Iterator[str]:
        for unit in (unit for unit in units if isinstance(unit, Container) and unit.storage):
            report = situation.reports.get(unit.node)
            taken = report.results.get(str(unit.results), 0) if report else 0
            if taken > (unit.storage or 0):
                yield (
                    f"{unit.shares[0].slice} stays stopped on {unit.node}, since its results have "
                    f"outgrown its storage. Raise that to {math.ceil(taken / 1e6)} MB or more, or "
                    "remove some of them"
                )
        stale = {
            seen.unit.id: seen.unit for seen in situation.observed if seen.stale and seen.healthy
        }
        for new in (each for each in units if each.id in stale):
            if isinstance(old := stale[new.id], Container) and old.digest == new.digest:
                name = old.shares[0].slice
                yield (
                    f"{name} on {old.node} was started from an older version of the image "
                    f"{old.image}. `apply --restart {name}` starts it from the new one"
                )

    def is_private(self, unit: Unit) -> bool:
        return True

    def _placed(self, testbed: Testbed, name: str, grant: Grant) -> Container:
        """A slice's container with its limits and its results folder, but no image or command."""
        reserved = self.reserves(testbed, name, grant.node)
        memory, storage = reserved.get("memory"), reserved.get("storage")
        job = self._job_digest(testbed, name)
        return Container(
            node=grant.node,
            name=name,
            service=self.name,
            shares=(Share(name, grant.amount),),
            note={"job": job} if job else {},
            image="",
            argv=(),
            cpus=usable_cpus(testbed.nodes[grant.node]),
            memory=round(memory * 1e6) if memory else None,
            results=folder_name(name, testbed.slices[name].tenant) if storage else None,
            storage=round(storage * 1e6) if storage else None,
            once=bool(job),
            retries=self.retries(testbed, name) if job else None,
            run=self._run(testbed, name) if storage else "",
            resume=self.resumes(testbed, name),
        )

    def _done(self, situation: Situation, name: str) -> Iterator[Container]:
        """A slice's finished containers that are kept, because its job has not changed since."""
        testbed = situation.testbed
        asked = testbed.slices.get(name)
        for seen in situation.done.get(name, ()) if asked and asked.service == self.name else ():
            unit = seen.unit
            assert asked and isinstance(unit, Container)  # noqa: PT018
            if (
                testbed.nodes[unit.node].cluster in asked.demand
                and unit.note.get("job") == self._job_digest(testbed, name)
                and (seen.healthy or seen.outgrown)  # unless a restart was asked for
                and not (unit.exit_code and self._has_another_chance(testbed, name, unit))
            ):
                yield _with_storage(seen, unit, self.reserves(testbed, name, unit.node))

    def _has_another_chance(self, testbed: Testbed, name: str, crashed: Container) -> bool:
        """Whether a job that has failed for good now has more retries, memory or storage."""
        retries, reserved = self.retries(testbed, name), self.reserves(testbed, name, crashed.node)
        had = {"memory": crashed.memory, "storage": crashed.storage}
        has_grown = any(round(mb * 1e6) > (had[key] or math.inf) for key, mb in reserved.items())
        return has_grown or retries is None or retries > (crashed.retries or 0)

    def _run(self, testbed: Testbed, name: str) -> str:
        """What tells one run from the next: its job, and its rental. Empty if it has neither."""
        rental = (testbed.rentals or {}).get(name, {})
        return " ".join(filter(None, [self._job_digest(testbed, name), rental.get("id")]))

    def _job_digest(self, testbed: Testbed, name: str) -> str | None:
        if (job := self.single_job(testbed, name)) is None:
            return None
        text = json.dumps([testbed.slices[name].tenant, job], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


def _with_storage(seen: Observed, unit: Container, reserved: Mapping[str, float]) -> Container:
    """Give a finished container its new storage limit, but grow it only to fit its results."""
    if "storage" not in reserved:
        return unit
    asked = round(reserved["storage"] * 1e6)
    return replace(unit, storage=min(asked, max(unit.storage or asked, seen.results_bytes)))
