"""The part of a `Service` that is the same for LTE and NR."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Network
from typing import ClassVar, cast

from sledge.hosts import Files, Process, Unit
from sledge.services.cellular.memory import VirtualMemory
from sledge.services.cellular.settings import CellSection, CellSlice
from sledge.services.cellular.virtual import DOWNLOAD_PORT
from sledge.services.service import Service, Situation
from sledge.testbed import Testbed, quantities


class CellService(Service):
    """Slices of the resource blocks of cells. A subscriber is in one slice, of either service."""

    measure = quantities.RESOURCE_BLOCKS
    lead_time = 120
    section: ClassVar[type[CellSection]]
    memory: ClassVar[VirtualMemory]

    @abstractmethod
    def share_remarks(self, name: str, shares: Files) -> Iterator[tuple[str, str]]:
        """The remarks on a slice that follow from the files which divide one of its cells."""

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        return {"memory": self.memory.of_ues(testbed, cast(CellSlice, testbed.slices[name]), node)}

    def pools(self, situation: Situation) -> Mapping[str, int]:
        return {f"subscriber {name}": 1 for name in situation.testbed.subscribers}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        asked = cast(CellSlice, situation.testbed.slices[name])
        return {f"subscriber {each}": 1 for each in asked.subscribers}

    def private_networks(self, testbed: Testbed) -> list[IPv4Network]:
        return [testbed.settings(self.section).network]

    def is_private(self, unit: Unit) -> bool:
        return unit.group is None

    def targets(
        self, testbed: Testbed, units: Sequence[Unit]
    ) -> Mapping[str, tuple[Process, tuple[str, ...]]]:
        return {
            unit.note["subscriber"]: (unit, ("ip", "netns", "exec", unit.note["namespace"]))
            for unit in units
            if isinstance(unit, Process) and unit.program == "srsue"
        }

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        request = cast(CellSlice, testbed.slices[name])
        remarks: dict[str, list[str]] = defaultdict(list)
        for unit in sorted(units, key=lambda unit: unit.id):
            for key, text in self._unit_remarks(name, request, unit):
                remarks[key].append(text)
        joined = {key: ", ".join(dict.fromkeys(texts)) for key, texts in remarks.items()}
        nodes = sorted({unit.node for unit in units} & testbed.nodes.keys())
        if causes := "; ".join(self._foreseen_causes(testbed, request, nodes)):
            joined["no_service"] = causes
        return joined

    def _unit_remarks(self, name: str, request: CellSlice, unit: Unit) -> Iterator[tuple[str, str]]:
        note = unit.note
        if isinstance(unit, Files):
            yield from self.share_remarks(name, unit)
        elif "address" in note:
            yield "address", note["address"]
            if request.traffic != "none":
                yield request.traffic, f"http://{note['address']}:{DOWNLOAD_PORT}/"
        elif note.get("subscriber") in request.subscribers:
            yield "ue", f"{note['subscriber']} in namespace {note['namespace']} on {unit.node}"

    def _foreseen_causes(
        self, testbed: Testbed, request: CellSlice, nodes: Sequence[str]
    ) -> Iterator[str]:
        """Reasons in the file why a slice with cells on `nodes` cannot serve a subscriber."""
        if not nodes:
            if request.subscribers:
                yield f"{', '.join(request.subscribers)} until the slice is admitted"
            return
        for name in request.subscribers:
            sim = testbed.subscribers[name]
            near = [node for node in nodes if sim.cluster in (None, testbed.nodes[node].cluster)]
            cells = [testbed.settings(self.section, node) for node in near]
            # A software UE attaches to any network.
            has_phones = any(not r.virtual for node in near for r in testbed.nodes[node].radios)
            if not near:
                yield f"{name} lies in {sim.cluster}, where the slice has no RBs"
            elif has_phones and not any(sim.imsi.startswith(each.mcc + each.mnc) for each in cells):
                network = f"{cells[0].mcc}/{cells[0].mnc}"
                yield f"{name} sees {network} as a foreign network, unless its phone may roam there"
