"""The ways in which one part could be placed, for the placement search to choose from."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, combinations, islice
from typing import TypeVar

from sledge.esp.elements import Grant
from sledge.esp.hardware.parts import Part
from sledge.esp.occupancy import GrainCounts, NodeLoads, Place, grant_of, list_grains
from sledge.esp.problem import TOLERANCE, multiple

T = TypeVar("T")

# The numbers of these grow exponentially, so only the first are tried.
_MOST_SUBSETS = 100  # of places, for each size
_MOST_COVERS = 100  # for each set of devices


def on_one_node(loads: NodeLoads, cluster: str, part: Part) -> list[tuple[Grant, ...]]:
    """A part that needs no device, whole on each node. The nodes that it runs on come first."""
    request, homes = part.request, {grant.node for grant in part.old}
    nodes = loads.problem.servers(cluster, request.type, request.excluded_nodes)
    names = sorted((node.name for node in nodes), key=lambda name: name not in homes)
    return [(Grant(name, part.need),) for name in names]


def on_several_nodes(loads: NodeLoads, cluster: str, part: Part) -> Iterator[tuple[Grant, ...]]:
    """A part that needs no device, split so that it fills all of its nodes but one.

    Other splits need not be tried if the parts that stay whole are placed first: any of them can be
    shifted until it has this form.
    """
    offers = loads.offers(cluster, part.request, part.need)
    rooms = {o.node: o.amount for o in sorted(offers, key=lambda offer: -offer.amount)}
    homes = [grant.node for grant in part.old if grant.node in rooms]
    step = loads.problem.step(part.request.type)
    for nodes in _subsets(rooms, part.need, homes, fewest=2):
        for last in reversed(nodes):
            order = [*(node for node in nodes if node != last), last]
            yield _fill_in_order(order, rooms, part.need, step)


def _fill_in_order(
    nodes: Sequence[str], rooms: dict[str, float], need: float, step: float | None
) -> tuple[Grant, ...]:
    """Fill each node in turn, but leave at least one step for each node after it."""
    if not step:
        filled = accumulate((rooms[node] for node in nodes[:-1]), initial=0.0)
        amounts = [min(rooms[n], need - before) for n, before in zip(nodes, filled, strict=True)]
        shares = zip(nodes, amounts, strict=True)
        return tuple(Grant(n, float(f"{a:.13g}")) for n, a in shares if a > need * TOLERANCE / 10)
    grants, left = [], round(need / step)
    for i, node in enumerate(nodes, 1):
        if (steps := min(round(rooms[node] / step), left - (len(nodes) - i))) > 0:
            grants.append(Grant(node, multiple(steps, step)))
            left -= steps
    return tuple(grants)


def on_devices(loads: NodeLoads, cluster: str, part: Part) -> Iterator[tuple[Grant, ...]]:
    """Spare grains that meet a part's need with none in excess, on the fewest devices first."""
    request = part.request
    spare: dict[Place, GrainCounts] = {
        (node.name, device): grains
        for node in loads.problem.servers(cluster, request.type, request.excluded_nodes)
        for device, mode in node.modes(request.type).items()
        if (grains := loads.spare_grains(node, device, mode))
    }
    # A device that is on already adds no idle cost, and one with a single mode blocks no other.
    places = sorted(spare, key=lambda place: (place not in loads.devices, _modes(loads, place)))
    rooms = {place: sum([size * count for size, count in spare[place]]) for place in places}
    homes = [(g.node, g.device) for g in part.old if (g.node, g.device) in rooms]
    for chosen in _subsets(rooms, part.need, homes, fewest=1):
        if request.whole and len({node for node, _ in chosen}) > 1:
            continue
        stock = [(size, count, place) for place in chosen for size, count in spare[place]]
        stock.sort(key=lambda entry: -entry[0])
        covers = islice(_covers(stock, part.need), _MOST_COVERS)
        for cover in sorted(covers, key=lambda cover: sum([size * n for size, n, _ in cover])):
            held = {p: list_grains((size, n) for size, n, q in cover if q == p) for p in chosen}
            yield tuple([grant_of(*place, sizes) for place, sizes in held.items() if sizes])


def _modes(loads: NodeLoads, place: Place) -> int:
    return next(len(d.modes) for d in loads.problem.node[place[0]].devices if d.name == place[1])


def _covers(
    stock: Sequence[tuple[int, int, Place]], need: float
) -> Iterator[list[tuple[int, int, Place]]]:
    """Counts from (size, count, place) entries, largest size first, that just reach `need`."""
    if need <= 0:
        yield []
    elif sum([size * count for size, count, _ in stock]) >= need:
        size, count, place = stock[0]
        rest = sum([size * count for size, count, _ in stock[1:]])
        for taken in range(min(count, int(-(-need // size))), -1, -1):
            if taken * size + rest < need:
                break
            for others in _covers(stock[1:], need - taken * size):
                yield [(size, taken, place), *others]


def _subsets(
    rooms: Mapping[T, float], need: float, homes: Sequence[T], *, fewest: int
) -> Iterator[Sequence[T]]:
    """Sets of places with room for `need`: the part's own places first, then by growing size."""
    enough = need * (1 - 1e-12)
    if len(homes) >= fewest and sum(rooms[place] for place in homes) >= enough:
        yield homes
    largest_first = sorted(rooms, key=lambda place: -rooms[place])
    most = list(accumulate(rooms[place] for place in largest_first))
    for size in range(fewest, len(rooms) + 1):
        if most[size - 1] >= enough:
            preferred = [*homes, *(place for place in rooms if place not in homes)]
            sets = islice(combinations(preferred, size), _MOST_SUBSETS)
            roomy = [each for each in sets if sum([rooms[place] for place in each]) >= enough]
            yield from roomy or [tuple(largest_first[:size])]
