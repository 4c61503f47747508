"""Which steps on the hosts may be taken now, with no slice waiting for another's start.

Slices that share units, or of which one is beside another, are a cohort, and are changed in the
same order as under `apply`. Between cohorts there is one rule: a unit waits for the units whose
room it takes, and those wait for its checks. They do not wait for its image to be pulled.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from sledge.control import Change, Plan
from sledge.control.executor import Step
from sledge.control.planning.ties import leader_of
from sledge.hosts import Container, Files, Site, Unit, occupies


@dataclass(frozen=True, eq=False)
class Job:
    """A step that is yet to end."""

    step: Step
    slices: frozenset[str]
    """Those that its unit serves, before or after the change."""

    @property
    def change(self) -> Change:
        return self.step.change

    @property
    def key(self) -> tuple[Site, str]:
        return self.change.site, self.change.unit.name

    @property
    def group(self) -> Hashable:
        unit = self.change.unit
        return unit.service, unit.group or unit.id

    @property
    def is_start(self) -> bool:
        return self.step.kind in ("start", "await")

    @property
    def target(self) -> tuple[Site, str, str]:
        """The unit as it is to be started."""
        return *self.key, self.change.unit.digest


class Ordering:
    """The order of the jobs that lead to one plan. `together` are slices that share a unit."""

    def __init__(
        self, plan: Plan, jobs: Collection[Job], together: Iterable[Collection[str]]
    ) -> None:
        self._asked = plan.slices
        self._cohorts = _cohorts(plan, [*together, *(job.slices for job in jobs)])
        self._tight = _tight_sites(plan, jobs)

    def sharing_units_with(self, slices: Iterable[str], jobs: Iterable[Job]) -> list[Job]:
        """The jobs that are in a cohort with any of these slices."""
        cohorts = {self._cohorts.get(name, name) for name in slices}
        return [job for job in jobs if self._cohort_of(job) in cohorts]

    def ready(
        self,
        todo: Sequence[Job],
        *,
        busy: Collection[Job],
        checking: Collection[Job],
        pulling: Collection[tuple[Site, str]],
        tidying: Collection[Site],
    ) -> Iterator[Job]:
        """Those of `todo` that wait for nothing."""
        jobs = [*busy, *todo]
        first: dict[Hashable, tuple[int, ...]] = {self._cohort_of(job): () for job in checking}
        for job in jobs:
            cohort, order = self._cohort_of(job), job.step.order
            first[cohort] = min(first.get(cohort, order), order)
        in_hand = {job.key for job in busy if job.step.kind != "await"}
        unstarted = {(j.group, j.change.unit.stage) for j in jobs if j.step.kind == "start"}
        leaving = (job for job in jobs if job.step.kind in ("shrink", "stop"))
        occupied = {room for job in leaving for room in self._room(job, job.change.old)}
        unproven = {room for job in checking for room in self._room(job, job.change.new)}
        for job in todo:
            kind, change = job.step.kind, job.change
            is_next = job.step.order == first[self._cohort_of(job)]
            # The old version runs on during a pull, unless others may be waiting for its room.
            makes_room = kind == "stop" and change.site in self._tight
            if job.key in in_hand or (job.key in pulling and not makes_room):
                continue
            if kind == "await":  # one end of a link is not ready until the other answers
                is_ready = (job.group, change.unit.stage) not in unstarted
            elif kind in ("shrink", "stop"):
                has_ended = not any(
                    name in self._asked and not self._asked[name].expired for name in job.slices
                )
                is_ready = is_next and (
                    has_ended or unproven.isdisjoint(self._room(job, change.old))
                )
            elif kind == "update" and not change.shrunk and not _grows(change):
                is_ready = True  # such as a renewal
            else:
                has_room = occupied.isdisjoint(self._room(job, change.new))
                is_ready = is_next and has_room and change.site not in tidying
            if is_ready:
                yield job

    def _room(self, job: Job, unit: Unit | None) -> list[Hashable]:
        """What a unit needs that another may still have."""
        site = [job.change.site] if job.change.site in self._tight else []
        return [*site, *occupies(unit), *getattr(unit, "claims", ())]

    def _cohort_of(self, job: Job) -> Hashable:
        """The same for all jobs whose slices share units."""
        name = min(job.slices, default=None)
        return self._cohorts.get(name, name) if name else job.group


def _grows(change: Change) -> bool:
    """Whether an update may take more room than the unit had."""
    old, new = change.old, change.unit
    sizes = ("shares", "memory", "storage", "files") if isinstance(new, Container | Files) else ()
    return any(getattr(old, each, None) != getattr(new, each, None) for each in sizes)


def _cohorts(plan: Plan, together: Iterable[Collection[str]]) -> dict[str, str]:
    """For each slice that shares units with others, or follows one, the first name of them all."""
    assert plan.situation
    testbed = plan.situation.testbed
    followed = ((n, leader_of(testbed, n)) for n in testbed.slices)
    members: dict[str, set[str]] = {}
    for names in chain(together, ([name, other] for name, other in followed if other)):
        if len(names) > 1:
            joined = set(names).union(*(members.get(name, ()) for name in names))
            members |= dict.fromkeys(joined, joined)
    return {name: min(joined) for name, joined in members.items()}


def _tight_sites(plan: Plan, jobs: Iterable[Job]) -> set[Site]:
    """The sites that cannot carry what is leaving them beside all that the plan puts there."""
    leaving = defaultdict(list)
    for job in (job for job in jobs if job.step.kind in ("shrink", "stop")):
        leaving[job.change.site].append(job.change.old)

    def has_room(site: Site, units: list[Unit | None]) -> bool:
        containers = [unit for unit in units if isinstance(unit, Container)]
        if len(containers) < len(units) or site.node not in plan.nodes:
            return False
        taken = {
            "compute": sum(unit.cores for unit in containers),
            "memory": sum(unit.memory or 0 for unit in containers) / 1e6,
            "storage": sum(unit.storage or 0 for unit in containers) / 1e6,
        }
        budgets = plan.nodes[site.node].budgets
        return all(budgets[name].free >= taken[name] for name in taken.keys() & budgets.keys())

    return {site for site, units in leaving.items() if not has_room(site, units)}
