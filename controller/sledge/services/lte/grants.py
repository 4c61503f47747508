"""Sort admission's grants by cell, and choose the one cell that each subscriber's phone uses."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from sledge.esp import Grant
from sledge.services.lte.cell import Cell, RadioId
from sledge.services.lte.masks import SCHEDULERS
from sledge.services.lte.settings import LteSection, LteSlice
from sledge.services.lte.slicing import CellGrant, Slicing
from sledge.services.lte.subscribers import Subscriber
from sledge.testbed import Testbed


def cell_grants(
    testbed: Testbed,
    grants: Mapping[str, Sequence[Grant]],
    cells: Mapping[RadioId, Cell],
    before: Mapping[RadioId, Slicing],
) -> dict[RadioId, dict[str, CellGrant]]:
    subscribers, requests = testbed.settings(LteSection).subscribers, testbed.slices_of(LteSlice)
    by_cell: dict[RadioId, dict[str, CellGrant]] = defaultdict(dict)
    for name, placed in grants.items():
        sims = {each: subscribers[each] for each in requests[name].subscribers}
        imsis = {each: sim.imsi for each, sim in sims.items()}
        grains = {(grant.node, str(grant.device)): grant.grains for grant in placed}
        chosen = _choose_cells(sims, {at: cells[at] for at in grains}, before)
        policy = SCHEDULERS.index(requests[name].scheduler)
        for at in grains:
            elsewhere = frozenset(each for each in sims if chosen.get(each) != at)
            by_cell[at][name] = CellGrant(grains[at], imsis, policy, elsewhere)
    return by_cell


def _choose_cells(
    sims: Mapping[str, Subscriber], cells: Mapping[RadioId, Cell], before: Mapping[RadioId, Slicing]
) -> dict[str, RadioId]:
    """Choose a cell in its own cluster for each software UE, or phone on the mock.

    A UE keeps the cell that it has. A new one prefers a virtual cell, and then the emptiest. This
    does not bind a real phone, which picks its own.
    """
    chosen: dict[str, RadioId] = {}
    phones: Counter[RadioId] = Counter()
    for name, sim in sorted(sims.items()):
        choices = [
            (
                at not in before or name not in before[at].phones,
                not cell.radio.virtual,
                phones[at],
                at,
            )
            for at, cell in cells.items()
            if sim.cluster in (None, cell.machine.cluster)
        ]
        if choices:
            chosen[name] = min(choices)[-1]
            phones[chosen[name]] += 1
    return chosen
