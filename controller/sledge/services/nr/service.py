"""The NR service, as the controller sees it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from sledge.esp import Grant
from sledge.hosts import Files, Finding, Observed, Process, Unit, UnitId
from sledge.services.cellular.cell import RadioId, choose_cells, number_cells, unit_id
from sledge.services.cellular.clock import virtual_stalls
from sledge.services.cellular.service import CellService
from sledge.services.nr import costs, fakes, metrics, requirements, validation
from sledge.services.nr.findings import agent_findings, failed_attaches, status_of
from sledge.services.nr.policy import SEATS, CellGrant, Policy, policies, policy_of
from sledge.services.nr.programs.files import STATUS
from sledge.services.nr.settings import NrSection, NrSlice
from sledge.services.nr.units import PARTS, cell_units
from sledge.services.service import Offer, Situation
from sledge.testbed import Testbed


class Nr(CellService):
    """Slices of the resource blocks of 5G NR cells, in both directions."""

    name = "nr"
    slice_kind = NrSlice
    section = NrSection
    memory = costs.MEMORY
    imitations = fakes.IMITATIONS
    charts = (metrics.CHART,)

    mistakes = staticmethod(validation.mistakes)
    warnings = staticmethod(validation.warnings)
    needs = staticmethod(requirements.needs)
    versions = staticmethod(requirements.versions)
    inventory = staticmethod(requirements.inventory)
    samples = staticmethod(metrics.samples)

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(
            cores=costs.CORES_PER_BLOCK,
            idle_cores=costs.IDLE_CORES,
            grains=(1,) * testbed.settings(NrSection, node).channel.admitted_prbs,
            seats=SEATS,
            idle_memory=self.memory.of_cell(testbed, node),
        )

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed, before = situation.testbed, policies(situation.running)
        cells = number_cells(testbed, NrSection, {at: each.cell for at, each in before.items()})
        requests = testbed.slices_of(NrSlice)
        phones = {at: policy.phones for at, policy in before.items()}
        by_cell: dict[RadioId, dict[str, CellGrant]] = defaultdict(dict)
        for name, placed in grants.items():
            sims = {each: testbed.subscribers[each] for each in requests[name].subscribers}
            blocks = {(grant.node, str(grant.device)): sum(grant.grains) for grant in placed}
            chosen = choose_cells(sims, {at: cells[at] for at in blocks}, phones)
            for at in blocks:
                elsewhere = frozenset(each for each in sims if chosen.get(each) != at)
                by_cell[at][name] = CellGrant(blocks[at], sims, elsewhere)

        running = {unit.id: unit for unit in situation.running if isinstance(unit, Process)}
        for at, granted in sorted(by_cell.items()):
            cell = cells[at]
            statuses = (status_of(s) for s in situation.observed if s.unit.group == cell.group)
            busy = {sd for status in statuses if status for _, sd in status.strangers}
            old = before.get(at) or Policy(cell.number, cell.radio.address, prbs=0)
            yield from cell_units(cell, old.divided(cell, granted, busy), requests, running)

    def overlap(self, old: Files, new: Files) -> Files:
        return Policy.of(new).within(Policy.of(old)).stored_in(new)

    def without(self, files: Files, ended: Collection[str]) -> Files:
        return Policy.of(files).without(ended).stored_in(files).with_rentals(files.rentals)

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        if isinstance(unit, Files):  # the policy, which is written before any program starts
            return [unit_id(unit.node, unit.note["radio"], part) for part in PARTS]
        return unit.restarts_with if isinstance(unit, Process) else ()

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        unit, tails = observed.unit, observed.tails
        if not (observed.running and tails and isinstance(unit, Process)):
            return
        yield from virtual_stalls(observed, others, "The gNB")
        if policy := policy_of(unit.group, (each.unit for each in others)):
            if unit.program == "open5gs-amfd":
                yield from failed_attaches(tails["log"], policy)
            elif status := status_of(observed):
                yield from agent_findings(status, observed.tails[STATUS].age, policy)

    def share_remarks(self, name: str, shares: Files) -> Iterator[tuple[str, str]]:
        parts = Policy.of(shares).slices
        yield from (("s_nssai", part.s_nssai) for part in parts if part.slice == name)
