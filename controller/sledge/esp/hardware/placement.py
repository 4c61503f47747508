"""Place one cluster's admitted parts so as to disturb, move, split and waste least.

This is bin packing, solved by a depth-first branch and bound. The search is limited by a count of
steps and not by the clock, so that the plan is repeatable. It can miss a placement that exists, and
so its failure proves nothing.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from operator import add
from typing import NamedTuple

from sledge.esp.collateral import added_load
from sledge.esp.elements import Grant
from sledge.esp.hardware.candidates import on_devices, on_one_node, on_several_nodes
from sledge.esp.hardware.parts import Part, Placement, PlacementCost, least_loads, placement_cost
from sledge.esp.occupancy import NodeLoads
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.time_budget import TimeBudget

_STEPS = 1000  # grants to try, beyond those of a first descent
_LARGEST = 4000  # parts times nodes. A larger cluster is not searched


class _State(NamedTuple):
    """A partial placement."""

    loads: NodeLoads
    cost: PlacementCost  # of the placed parts, and the least that the deferred ones will cost
    decided: int = 0  # how many parts have been placed or deferred
    deferred: tuple[Part, ...] = ()  # to be split, once the parts that stay whole are placed
    placed: tuple[tuple[Part, tuple[Grant, ...]], ...] = ()


def place(
    problem: Problem,
    cluster: str,
    parts: Sequence[Part],
    budget: TimeBudget,
    *,
    keep: Collection[Part],
    start: Placement | None,
    unmoved: Collection[Part] = (),
) -> Placement | None:
    """The best placement of `parts` that is found, which is `start` unless one is better.

    The parts in `keep` are expected to stay as they run, and so are decided first. The steady
    parts in `unmoved` must not be moved.
    """
    if start is not None and any(part.moved(start[part]) for part in unmoved):
        start = None
    all_stay = start is not None and all(set(start[part]) == set(part.old) for part in parts)
    if all_stay or len(parts) * len(problem.clusters[cluster]) > _LARGEST:
        return start
    return _PlacementSearch(problem, cluster, parts, keep, unmoved).run(start, budget)


class _PlacementSearch:
    def __init__(
        self,
        problem: Problem,
        cluster: str,
        parts: Sequence[Part],
        keep: Collection[Part],
        unmoved: Collection[Part],
    ) -> None:
        self._problem, self._cluster = problem, cluster
        self._nodes = problem.clusters[cluster]
        types = dict.fromkeys(part.request.type for part in parts)
        self._resources = {type: self._resources_of(type, parts) for type in types}
        self._stage = self._stages()
        self._parts = sorted(
            parts,
            key=lambda p: (p not in keep, self._stage[p.request.type], not p.old, -p.need),
        )
        self._tied = {part for part in parts if part.followed or part.request.beside}
        self._keep, self._unmoved = keep, unmoved
        self._steps = _STEPS + len(parts) * (len(self._nodes) + 1)  # counts down to 0
        self._to_beat: tuple[float, ...] = (math.inf,)
        self._least_load = least_loads(problem, cluster, parts)
        self._capacity = [
            sum(each) * (1 + TOLERANCE)
            for each in zip(*(n.capacity for n in self._nodes), strict=True)
        ]
        self._whole: dict[Part, list[tuple[tuple[Grant, ...], PlacementCost]]] = {}
        # For each position in the order: the types and the least load of the parts from there on.
        backwards = self._parts[::-1]
        self._types_left = list(
            accumulate(
                ({p.request.type} for p in backwards), frozenset.union, initial=frozenset[str]()
            )
        )[::-1]
        self._load_left = list(
            accumulate(backwards, self._plus_least_load, initial=[0.0] * len(problem.resources))
        )[::-1]

    def _resources_of(self, type: str, parts: Sequence[Part]) -> set[int]:
        """The resources that `type` takes on any node. For a device type that may be any."""
        every = range(len(self._problem.resources))
        if type in self._problem.device_types:
            return set(every)
        most = sum(part.need for part in parts if part.request.type == type)
        loads = [added_load(self._problem, node, type, most) for node in self._nodes]
        reserving = (p.request for p in parts if p.request.type == type and p.request.reserves)
        loads += (self._problem.reserved(r, node.name) for r in reserving for node in self._nodes)
        return {z for z in every if any(load[z] for load in loads)}

    def _stages(self) -> dict[str, int]:
        """Device types come first. The others are packed one by one, if they share no resource."""
        divisible = [type for type in self._resources if type not in self._problem.device_types]
        taken = [z for type in divisible for z in self._resources[type]]
        separate = len(taken) == len(set(taken))
        stages = {type: i if separate else 1 for i, type in enumerate(divisible, 1)}
        return dict.fromkeys(self._resources, 0) | stages

    def _plus_least_load(self, load: list[float], part: Part) -> list[float]:
        return list(map(add, load, self._least_load[part]))

    def run(self, start: Placement | None, budget: TimeBudget) -> Placement | None:
        best = start
        if start is not None:
            self._to_beat = placement_cost(start)
        cheapest: dict[Hashable, PlacementCost] = {}
        stack = [iter([_State(NodeLoads(self._problem), PlacementCost())])]
        while stack and not (best is not None and budget.spent):
            state = next(stack[-1], None)
            if state is None:
                stack.pop()
            elif state.cost >= self._to_beat:
                continue
            elif len(state.placed) == len(self._parts):
                best, self._to_beat = dict(state.placed), state.cost
            elif (key := self._key(state)) not in cheapest or state.cost < cheapest[key]:
                cheapest[key] = state.cost
                if self._has_room(state):
                    stack.append(self._children(state))
        return best

    def _key(self, state: _State) -> Hashable:
        """A key that is equal for states that leave the remaining parts the same choices."""
        types = self._types_left[state.decided].union([p.request.type for p in state.deferred])
        resources = sorted({z for type in types for z in self._resources[type]})
        shares = [
            round(1e12 * state.loads.load(node.name)[z] / (node.capacity[z] or 1))
            for node in self._nodes
            for z in resources
        ]
        needs_devices = not types.isdisjoint(self._problem.device_types)
        devices = frozenset(state.loads.devices.items()) if needs_devices else None
        tied = frozenset(self._tied_grants(state).items()) if self._tied else None
        totals = frozenset(state.loads.totals.items())
        return state.decided, state.deferred, tuple(shares), devices, tied, totals

    def _tied_grants(self, state: _State) -> dict[Part, tuple[Grant, ...]]:
        return {part: grants for part, grants in state.placed if part in self._tied}

    def _strays(self, state: _State, part: Part, grants: tuple[Grant, ...]) -> bool:
        """Whether `grants` put `part` apart from a leader or follower that is placed already."""
        name, placed = part.request.name, self._tied_grants(state) | {part: grants}
        by_name = {each.request.name: held for each, held in placed.items()}
        pairs = ((each.request.name, each.request.beside) for each in placed)
        return any(
            self._problem.astray(follower, by_name)
            for follower, leader in pairs
            if name in (follower, leader) and leader in by_name
        )

    def _has_room(self, state: _State) -> bool:
        """Whether the cluster as a whole still has the resources for the remaining parts."""
        load = self._load_left[state.decided]
        for part in state.deferred:
            load = self._plus_least_load(load, part)
        for used in state.loads.used.values():
            load = list(map(add, load, used))
        return all(each <= most for each, most in zip(load, self._capacity, strict=False))

    def _children(self, state: _State) -> Iterator[_State]:
        loads, cost, decided, deferred, placed = state
        upcoming = self._parts[decided] if decided < len(self._parts) else None
        due = [part for part in deferred if self._is_due(part, upcoming)]
        for part in due:
            others = tuple(other for other in deferred if other is not part)
            rest = _State(loads, cost.plus(_deferral(part, -1)), decided, others, placed)
            splits = on_several_nodes(loads, self._cluster, part)
            yield from self._placing(rest, part, ((each, part.cost(each)) for each in splits))
        if upcoming is None or due:
            return
        part, rest = upcoming, _State(loads, cost, decided + 1, deferred, placed)
        if part.intact:
            yield from self._placing(rest, part, [(part.old, part.cost(part.old))])
            must_stay = part.request.fixed or part in self._unmoved
            if must_stay or cost.plus(PlacementCost(disturbed=1)) >= self._to_beat:
                return
        if part.request.type in self._problem.device_types:
            covers = on_devices(loads, self._cluster, part)
            yield from self._placing(rest, part, ((each, part.cost(each)) for each in covers))
            return
        if part not in self._whole:
            self._whole[part] = [(g, part.cost(g)) for g in on_one_node(loads, self._cluster, part)]
        yield from self._placing(rest, part, self._whole[part])
        if self._steps > 0 and not part.request.whole:
            yield rest._replace(cost=cost.plus(_deferral(part, 1)), deferred=(*deferred, part))

    def _is_due(self, part: Part, upcoming: Part | None) -> bool:
        if upcoming is None:
            return True
        later = self._stage[upcoming.request.type] > self._stage[part.request.type]
        return later and upcoming not in self._keep

    def _placing(
        self,
        state: _State,
        part: Part,
        candidates: Iterable[tuple[tuple[Grant, ...], PlacementCost]],
    ) -> Iterator[_State]:
        """`state` with `part` on each of the `candidates` that fits, and may still be best."""
        for grants, own_cost in candidates:
            self._steps -= len(grants)
            if self._steps < 0:
                return
            if part in self._unmoved and part.moved(grants):
                continue
            if part in self._tied and self._strays(state, part, grants):
                continue
            cost = state.cost.plus(own_cost)
            if cost < self._to_beat and (loads := state.loads.after(part.request, grants)):
                placed = (*state.placed, (part, grants))
                yield _State(loads, cost, state.decided, state.deferred, placed)


def _deferral(part: Part, sign: int) -> PlacementCost:
    """The least that splitting `part` anew can cost, times `sign` to add or remove it."""
    return PlacementCost(disturbed=sign * part.intact, splits=sign)
