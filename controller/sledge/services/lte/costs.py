"""What a cell costs by default in CPU, storage and memory, and the checks of a host's memory.

A node's `collateral` overrides the costs in CPU and storage.
"""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.services.lte.cell import lte_radios
from sledge.services.lte.settings import LteSection, LteSlice
from sledge.testbed import Testbed

GIPS_PER_BLOCK = 0.49
MEGABYTES_PER_BLOCK = 26.178
"""Both are from the Sl-EDGE paper's collateral matrix."""

IDLE_CORES = 0.55
"""An eNB works on every subframe, with data or without. Measured at 50 RBs, without UHD."""

CELL_MEGABYTES = 2200
SOFTWARE_UE_MEGABYTES = 1700
"""The resident memory of srsenb with its EPC and broker, and of one srsue with its download."""

_HAS_MEMORY = (
    "import psutil, sys; have = psutil.virtual_memory().{0} // 10**6; "
    "sys.exit(have < {1} and 'it has %d MB of memory {0}, and needs {1}' % have)"
)


def cell_megabytes(testbed: Testbed, node: str) -> float:
    return CELL_MEGABYTES if _has_virtual_cell(testbed, node) else 0


def ue_megabytes(testbed: Testbed, request: LteSlice, node: str) -> float:
    """The memory of all of a slice's software UEs that may run on a node."""
    ues = _subscribers_in(testbed, request, testbed.nodes[node].cluster)
    return SOFTWARE_UE_MEGABYTES * len(ues) if _has_virtual_cell(testbed, node) else 0


def virtual_cell_needs(testbed: Testbed, name: str) -> Iterator[Need]:
    if not _has_virtual_cell(testbed, name):
        return
    node = testbed.nodes[name]
    requests = (r for r in testbed.slices_of(LteSlice).values() if node.cluster in r.demand)
    ues = len({each for r in requests for each in _subscribers_in(testbed, r, node.cluster)})
    wanted = CELL_MEGABYTES * len(lte_radios(testbed, name)) + SOFTWARE_UE_MEGABYTES * ues
    yield Need(
        "memory for virtual cells",
        Command((node.python, "-c", _HAS_MEMORY.format("total", round(node.memory or wanted)))),
        f"A cell takes {CELL_MEGABYTES} MB, and each of the {ues} software UEs "
        f"{SOFTWARE_UE_MEGABYTES} MB. Admission keeps within the node's `memory`, if given.",
        essential=False,
    )


def free_memory_check(python: str) -> Command:
    """Refuse to start a UE that has no room, or the kernel might kill the eNB to make some."""
    return Command((python, "-c", _HAS_MEMORY.format("available", SOFTWARE_UE_MEGABYTES)))


def _has_virtual_cell(testbed: Testbed, node: str) -> bool:
    return any(radio.virtual for radio in lte_radios(testbed, node))


def _subscribers_in(testbed: Testbed, request: LteSlice, cluster: str) -> set[str]:
    sims = testbed.settings(LteSection).subscribers
    return {name for name in request.subscribers if sims[name].cluster in (None, cluster)}
