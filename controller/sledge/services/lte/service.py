"""The LTE service, as the controller sees it."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import cast

from sledge.esp import Grant
from sledge.hosts import Files, Finding, Observed, Process, Unit, UnitId
from sledge.services.lte import costs, fakes, metrics, requirements, validation
from sledge.services.lte.cell import number_cells, unit_id
from sledge.services.lte.grants import cell_grants
from sledge.services.lte.health import misplaced_ues, stalls
from sledge.services.lte.no_service import failed_attaches, foreseen_causes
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
from sledge.services.lte.units import epc_and_enb
from sledge.services.lte.virtual import DOWNLOAD_PORT, file_server, virtual_units
from sledge.services.service import Offer, Service, Situation
from sledge.testbed import Testbed, quantities


class Lte(Service):
    """Slices of the downlink resource blocks of LTE cells."""

    name = "lte"
    measure = quantities.RESOURCE_BLOCKS
    slice_kind = LteSlice
    section = LteSection
    lead_time = 120
    imitations = {
        "srsepc": fakes.Epc(),
        "srsenb": fakes.Enb(),
        "srsue": fakes.Ue(),
        "sample broker": fakes.SampleBroker(),
        "file server": fakes.Download(),
        "download": fakes.Download(),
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
            idle_memory=costs.cell_megabytes(testbed, node),
        )

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        return {"memory": costs.ue_megabytes(testbed, cast(LteSlice, testbed.slices[name]), node)}

    def pools(self, situation: Situation) -> Mapping[str, int]:
        subscribers = situation.testbed.settings(LteSection).subscribers
        return {f"subscriber {name}": 1 for name in subscribers}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        asked = cast(LteSlice, situation.testbed.slices[name])
        return {f"subscriber {each}": 1 for each in asked.subscribers}

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed = situation.testbed
        before = slicings_by_radio(situation.running)
        cells = number_cells(testbed, {at: each.cell for at, each in before.items()})
        running = {unit.id: unit for unit in situation.running if isinstance(unit, Process)}
        broken = {seen.unit.id for seen in situation.observed if not seen.healthy}
        working = {id: unit for id, unit in running.items() if id not in broken}
        requests = testbed.slices_of(LteSlice)
        for radio_id, granted in sorted(cell_grants(testbed, grants, cells, before).items()):
            cell = cells[radio_id]
            slicing = divide(cell, granted, before.get(radio_id))
            downloading = [name for name in granted if requests[name].traffic == "download"]
            yield slicing.unit(cell.unit("masks"), cell.group)
            yield from epc_and_enb(cell, slicing, working)
            if downloading:
                yield file_server(cell)
            if cell.radio.virtual:
                yield from virtual_units(cell, slicing, downloading, running)

    def overlap(self, old: Files, new: Files) -> Files:
        return Slicing.of(new).within(Slicing.of(old)).unit(new.id, new.group)

    def without(self, files: Files, ended: Collection[str]) -> Files:
        remaining = Slicing.of(files).without(ended).unit(files.id, files.group)
        return remaining.with_rentals(files.rentals)

    def is_private(self, unit: Unit) -> bool:
        return unit.group is None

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

    def targets(
        self, testbed: Testbed, units: Sequence[Unit]
    ) -> Mapping[str, tuple[Process, tuple[str, ...]]]:
        return {
            unit.note["subscriber"]: (unit, ("ip", "netns", "exec", unit.note["namespace"]))
            for unit in units
            if isinstance(unit, Process) and unit.program == "srsue"
        }

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        request = cast(LteSlice, testbed.slices[name])
        remarks: dict[str, list[str]] = defaultdict(list)
        for unit in sorted(units, key=lambda unit: unit.id):
            for key, text in _unit_remarks(name, request, unit):
                remarks[key].append(text)
        joined = {key: ", ".join(dict.fromkeys(texts)) for key, texts in remarks.items()}
        nodes = sorted({unit.node for unit in units} & testbed.nodes.keys())
        if causes := "; ".join(foreseen_causes(testbed, request, nodes)):
            joined["no_service"] = causes
        return joined


def _unit_remarks(name: str, request: LteSlice, unit: Unit) -> Iterator[tuple[str, str]]:
    note = unit.note
    if isinstance(unit, Files):
        slicing = Slicing.of(unit)
        if not slicing.enforced:
            yield "shares", f"unenforced on {unit.node}"
        elif low := sum(slicing.low_blocks(p) for p in slicing.slices if p.slice == name):
            yield "low_rbs", f"{low} on {unit.node}"
    elif "address" in note:
        yield "address", note["address"]
        if request.traffic == "download":
            yield "download", f"http://{note['address']}:{DOWNLOAD_PORT}/"
    elif note.get("subscriber") in request.subscribers:
        yield "ue", f"{note['subscriber']} in namespace {note['namespace']} on {unit.node}"
