"""The list of SIMs that a cell's EPC reads, once, as it starts."""

from sledge.hosts import Process
from sledge.services.lte.cell import Cell
from sledge.services.lte.slicing import Slicing
from sledge.services.lte.subscribers import Subscriber

SIM_LIST = "subscribers.csv"

_FIXED_ADDRESSES = 253  # of a /24 whose first address is the EPC's


def sim_list(cell: Cell) -> str:
    """All of the testbed's SIMs, in the format of user_db.csv, so that any can be admitted live.

    srsepc never takes back a dynamic address, so each SIM has a fixed one if there are enough.
    """
    sims = sorted(cell.settings.subscribers.items())
    subnet, fixed = cell.subscriber_subnet, len(sims) <= _FIXED_ADDRESSES
    return "".join(
        f"{name},{_card(sim)},{subnet[host] if fixed else 'dynamic'}\n"
        for host, (name, sim) in enumerate(sims, 2)
    )


def unknown_sims(cell: Cell, slicing: Slicing, epc: Process) -> list[str]:
    """The subscribers that a cell must serve, and that are new or changed since `epc` started."""
    known = {",".join(line.split(",")[1:-1]) for line in epc.files[SIM_LIST].splitlines()}
    sims = {n: cell.settings.subscribers[n] for part in slicing.slices for n in part.subscribers}
    return sorted(
        name
        for name, sim in sims.items()
        if sim.cluster in (None, cell.machine.cluster) and _card(sim) not in known
    )


def _card(sim: Subscriber) -> str:
    """The columns between a SIM's name and its address."""
    key, operator_key = sim.secrets
    operator = f"{sim.operator_kind},{operator_key}"
    return ",".join([sim.algorithm, sim.imsi, key, operator, sim.amf, sim.sqn, sim.qci])
