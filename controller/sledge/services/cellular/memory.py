"""The memory that virtual cells and their software UEs take, and the checks of a host's memory."""

from collections.abc import Iterator
from dataclasses import dataclass

from sledge.hosts import Command, Need
from sledge.services.cellular.cell import radios_for
from sledge.services.cellular.settings import CellSlice
from sledge.testbed import Testbed

_HAS_MEMORY = (
    "import psutil, sys; have = psutil.virtual_memory().{0} // 10**6; "
    "sys.exit(have < {1} and 'it has %d MB of memory {0}, and needs {1}' % have)"
)


@dataclass(frozen=True)
class VirtualMemory:
    """The resident megabytes of one service's virtual cell, and of each of its software UEs."""

    service: str
    cell: int
    ue: int

    def of_cell(self, testbed: Testbed, node: str) -> float:
        return self.cell if self._has_virtual_cell(testbed, node) else 0

    def of_ues(self, testbed: Testbed, request: CellSlice, node: str) -> float:
        """The memory of all of a slice's software UEs that may run on a node."""
        ues = _subscribers_in(testbed, request, testbed.nodes[node].cluster)
        return self.ue * len(ues) if self._has_virtual_cell(testbed, node) else 0

    def needs(self, testbed: Testbed, name: str) -> Iterator[Need]:
        if not self._has_virtual_cell(testbed, name):
            return
        node = testbed.nodes[name]
        own = (r for r in testbed.slices_of(CellSlice).values() if r.service == self.service)
        requests = (request for request in own if node.cluster in request.demand)
        ues = len({each for r in requests for each in _subscribers_in(testbed, r, node.cluster)})
        wanted = self.cell * len(radios_for(testbed, self.service, name)) + self.ue * ues
        yield Need(
            "memory for virtual cells",
            Command((node.python, "-c", _HAS_MEMORY.format("total", round(node.memory or wanted)))),
            f"A cell takes {self.cell} MB, and each of the {ues} software UEs {self.ue} MB. "
            "Admission keeps within the node's `memory`, if given.",
            essential=False,
        )

    def _has_virtual_cell(self, testbed: Testbed, node: str) -> bool:
        return any(radio.virtual for radio in radios_for(testbed, self.service, node))


def free_memory_check(python: str, megabytes: int) -> Command:
    """Refuse to start a UE that has no room, or the kernel might kill the cell to make some."""
    return Command((python, "-c", _HAS_MEMORY.format("available", megabytes)))


def _subscribers_in(testbed: Testbed, request: CellSlice, cluster: str) -> set[str]:
    sims = testbed.subscribers
    return {name for name in request.subscribers if sims[name].cluster in (None, cluster)}
