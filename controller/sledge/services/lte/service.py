"""The LTE service, as the controller sees it."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from sledge.esp import Grant
from sledge.hosts import Files, Finding, Observed, Process, Unit, UnitId
from sledge.services.cellular.cell import number_cells, unit_id
from sledge.services.cellular.fakes import IMITATIONS
from sledge.services.cellular.service import CellService
from sledge.services.cellular.virtual import file_server
from sledge.services.lte import costs, fakes, metrics, requirements, validation
from sledge.services.lte.grants import cell_grants
from sledge.services.lte.health import misplaced_ues, stalls
from sledge.services.lte.no_service import failed_attaches
from sledge.services.lte.plan_warnings import plan_warnings
from sledge.services.lte.settings import LteSection, LteSlice
from sledge.services.lte.slicing import (
    TENANT_NUMBERS,
    Slicing,
    divide,
    slicings,
    slicings_by_radio,
    usable_groups,
)
from sledge.services.lte.units import epc_and_enb, virtual_units
from sledge.services.service import Offer, Situation
from sledge.testbed import Testbed


class Lte(CellService):
    """Slices of the downlink resource blocks of LTE cells."""

    name = "lte"
    slice_kind = LteSlice
    section = LteSection
    memory = costs.MEMORY
    imitations = {
        "srsepc": fakes.Epc(),
        "srsenb": fakes.Enb(),
        **IMITATIONS,
    }
    charts = (metrics.CHART,)

    mistakes = staticmethod(validation.mistakes)
    warnings = staticmethod(validation.warnings)
    plan_warnings = staticmethod(plan_warnings)
    needs = staticmethod(requirements.needs)
    versions = staticmethod(requirements.versions)
    inventory = staticmethod(requirements.inventory)
    samples = staticmethod(metrics.samples)

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(
            cores=costs.GIPS_PER_BLOCK / testbed.scope.gips_per_core,
            storage=costs.MEGABYTES_PER_BLOCK,
            idle_cores=costs.IDLE_CORES,
            grains=tuple(usable_groups(testbed.settings(LteSection, node)).values()),
            seats=len(TENANT_NUMBERS),
            idle_memory=self.memory.of_cell(testbed, node),
        )

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed = situation.testbed
        before = slicings_by_radio(situation.running)
        cells = number_cells(testbed, LteSection, {at: each.cell for at, each in before.items()})
        running = {unit.id: unit for unit in situation.running if isinstance(unit, Process)}
        broken = {seen.unit.id for seen in situation.observed if not seen.healthy}
        working = {id: unit for id, unit in running.items() if id not in broken}
        requests = testbed.slices_of(LteSlice)
        for radio_id, granted in sorted(cell_grants(testbed, grants, cells, before).items()):
            cell = cells[radio_id]
            slicing = divide(cell, granted, before.get(radio_id))
            epc, enb = epc_and_enb(cell, slicing, working)
            yield from (slicing.unit(cell.unit("masks"), cell.group), epc, enb)
            if any(requests[name].traffic != "none" for name in granted):
                yield file_server(cell, epc)
            if cell.radio.virtual:
                yield from virtual_units(cell, enb, slicing, requests, running)

    def overlap(self, old: Files, new: Files) -> Files:
        return Slicing.of(new).within(Slicing.of(old)).unit(new.id, new.group)

    def without(self, files: Files, ended: Collection[str]) -> Files:
        remaining = Slicing.of(files).without(ended).unit(files.id, files.group)
        return remaining.with_rentals(files.rentals)

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        if isinstance(unit, Files):  # the masks, which are written before any program starts
            return [unit_id(unit.node, unit.note["radio"], part) for part in ("epc", "enb")]
        return unit.restarts_with if isinstance(unit, Process) else ()

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        unit, tails = observed.unit, observed.tails
        if not (observed.running and tails and isinstance(unit, Process)):
            return
        yield from stalls(observed, others)
        for slicing in slicings(o.unit for o in others if o.unit.group == unit.group).values():
            if unit.program == "srsepc":
                yield from failed_attaches(tails["log"], slicing, others)
            elif unit.claims:  # the eNB of a USRP. Software UEs are moved by restarting them
                yield from misplaced_ues(slicing, tails)

    def share_remarks(self, name: str, shares: Files) -> Iterator[tuple[str, str]]:
        slicing = Slicing.of(shares)
        if not slicing.enforced:
            yield "shares", f"unenforced on {shares.node}"
        elif low := sum(slicing.low_blocks(p) for p in slicing.slices if p.slice == name):
            yield "low_rbs", f"{low} on {shares.node}"
