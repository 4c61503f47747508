"""The lte service's implementation of the `Service` interface."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from sledge.errors import Mistake
from sledge.esp import Grant
from sledge.hosts import Files, Finding, Need, Observed, Process, Unit
from sledge.services.lte import costs, fakes, metrics
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.cell import (
    Cell,
    RadioId,
    lte_radios,
    number_cells,
)
from sledge.services.lte.health import misplaced_ues
from sledge.services.lte.requirements import node_needs
from sledge.services.lte.settings import LteSection, LteSlice
from sledge.services.lte.slicing import TENANT_NUMBERS, CellGrant, Slicing, divide, slicings
from sledge.services.lte.units import cell_processes
from sledge.services.lte.validation import find_mistakes
from sledge.services.service import Offer, Sample, Service, Situation
from sledge.testbed import Testbed, quantities


class Lte(Service):
    """Slices of the downlink resource blocks of LTE cells."""

    name = "lte"
    measure = quantities.RESOURCE_BLOCKS
    slice_kind = LteSlice
    section = LteSection
    imitations = {"srsepc": fakes.Epc(), "srsenb": fakes.Enb(), "srsue": fakes.Ue()}

    def offer(self, testbed: Testbed, node: str) -> Offer:
        return Offer(
            cores=costs.GIPS_PER_BLOCK / testbed.scope.gips_per_core,
            storage=costs.MEGABYTES_PER_BLOCK,
            idle_cores=costs.IDLE_CORES,
            grains=BANDWIDTHS[testbed.settings(LteSection, node).prb].groups,
            seats=len(TENANT_NUMBERS),
        )

    def mistakes(self, testbed: Testbed) -> Iterator[Mistake]:
        return find_mistakes(testbed)

    def pools(self, situation: Situation) -> Mapping[str, int]:
        subscribers = situation.testbed.settings(LteSection).subscribers
        return {f"subscriber {name}": 1 for name in subscribers}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        asked = situation.testbed.slices_of(LteSlice)[name]
        return {f"subscriber {each}": 1 for each in asked.subscribers}

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        if machine in testbed.nodes and (radios := lte_radios(testbed, machine)):
            python = testbed.nodes[machine].python
            yield from node_needs(testbed.settings(LteSection, machine), radios, python)

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        before = {
            (unit.node, unit.note["radio"]): Slicing.of(unit)
            for unit in situation.running
            if isinstance(unit, Files)
        }
        cells = number_cells(situation.testbed, {at: each.cell for at, each in before.items()})
        for radio_id, granted in sorted(_cell_grants(situation.testbed, grants).items()):
            cell = cells[radio_id]
            slicing = divide(cell, granted, before.get(radio_id))
            yield slicing.unit(cell.unit("masks"), cell.group)
            yield from cell_processes(cell, slicing, _software_ue(cell, slicing, situation.running))

    def overlap(self, old: Files, new: Files) -> Files:
        return Slicing.of(new).within(Slicing.of(old)).unit(new.id, new.group)

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        if observed.running and observed.tails:
            group = observed.unit.group
            for slicing in slicings(o.unit for o in others if o.unit.group == group).values():
                yield from misplaced_ues(slicing, observed.tails)

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        return metrics.samples(observed)

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        request = testbed.slices_of(LteSlice).get(name)
        remarks: dict[str, list[str]] = defaultdict(list)
        for unit in sorted(units, key=lambda unit: unit.id):
            note = unit.note
            if isinstance(unit, Files) and not note["enforced"]:
                remarks["shares"].append(f"unenforced on {unit.node}")
            elif "address" in note:
                remarks["address"].append(note["address"])
            elif request and note.get("subscriber") in request.subscribers:
                remarks["ue"].append(
                    f"{note['subscriber']} in namespace {note['namespace']} on {unit.node}"
                )
        return {key: ", ".join(dict.fromkeys(texts)) for key, texts in remarks.items()}


def _cell_grants(
    testbed: Testbed, grants: Mapping[str, Sequence[Grant]]
) -> dict[RadioId, dict[str, CellGrant]]:
    subscribers, requests = testbed.settings(LteSection).subscribers, testbed.slices_of(LteSlice)
    granted: dict[RadioId, dict[str, CellGrant]] = defaultdict(dict)
    for name, placed in grants.items():
        imsis = {each: subscribers[each].imsi for each in requests[name].subscribers}
        for grant in placed:
            granted[grant.node, str(grant.device)][name] = CellGrant(grant.grains, imsis)
    return granted


def _software_ue(cell: Cell, slicing: Slicing, running: Sequence[Unit]) -> str | None:
    """The one subscriber that a virtual radio carries. It stays for as long as it is served."""
    if not cell.radio.virtual:
        return None
    served = [name for part in slicing.slices for name in part.subscribers]
    present = (u for u in running if isinstance(u, Process) and u.id == cell.unit("ue"))
    candidates = [*(unit.note["subscriber"] for unit in present), *served]
    return next((name for name in candidates if name in served), None)
