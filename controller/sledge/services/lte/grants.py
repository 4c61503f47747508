"""Sort admission's grants by cell, and choose the one cell that each subscriber's phone uses."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from sledge.esp import Grant
from sledge.services.cellular.cell import RadioId, choose_cells
from sledge.services.lte.masks import SCHEDULERS
from sledge.services.lte.settings import LteCell, LteSlice
from sledge.services.lte.slicing import CellGrant, Slicing
from sledge.testbed import Testbed


def cell_grants(
    testbed: Testbed,
    grants: Mapping[str, Sequence[Grant]],
    cells: Mapping[RadioId, LteCell],
    before: Mapping[RadioId, Slicing],
) -> dict[RadioId, dict[str, CellGrant]]:
    subscribers, requests = testbed.subscribers, testbed.slices_of(LteSlice)
    phones = {at: slicing.phones for at, slicing in before.items()}
    by_cell: dict[RadioId, dict[str, CellGrant]] = defaultdict(dict)
    for name, placed in grants.items():
        sims = {each: subscribers[each] for each in requests[name].subscribers}
        imsis = {each: sim.imsi for each, sim in sims.items()}
        grains = {(grant.node, str(grant.device)): grant.grains for grant in placed}
        chosen = choose_cells(sims, {at: cells[at] for at in grains}, phones)
        policy = SCHEDULERS.index(requests[name].scheduler)
        for at in grains:
            elsewhere = frozenset(each for each in sims if chosen.get(each) != at)
            by_cell[at][name] = CellGrant(grains[at], imsis, policy, elsewhere)
    return by_cell
