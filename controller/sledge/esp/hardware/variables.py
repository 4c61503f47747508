"""The MILP's variables for the requests of one type in one cluster.

They come in two forms. The relaxed form is small, and may admit a little more than can be placed.
The exact form adds what it takes to yield grants.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from sledge.esp.elements import Grant, Mode, Request
from sledge.esp.hardware.parts import Part
from sledge.esp.hardware.program import Program, Terms, Variable
from sledge.esp.occupancy import NodeLoads, Place, count_grains, grant_of, list_grains, trim
from sledge.esp.problem import TOLERANCE, Problem, multiple
from sledge.esp.shares import assign_shares


@dataclass(frozen=True)
class Decision:
    """The variables that say what becomes of one part."""

    part: Part
    start: tuple[Grant, ...]  # its grants at the starting point
    admitted: Variable
    kept: Variable | None  # whether it stays as it runs. Only an intact part can
    # By node: whether it may have grants there. Only if it is whole, has reserves or follows.
    uses: Mapping[str, Variable] | None

    def placed_anew(self, factor: float) -> Terms:
        """`factor` if the part is admitted and does not stay as it runs, and otherwise 0."""
        kept = [] if self.kept is None else [(-factor, self.kept)]
        return [(factor, self.admitted), *kept]

    def kept_grants(self) -> Iterator[tuple[Variable, Grant]]:
        if self.kept is not None:
            yield from ((self.kept, grant) for grant in self.part.old)


class NodeTotals:
    """Variables for a type without devices: each node's total, in whole steps only if `exact`."""

    def __init__(
        self,
        program: Program,
        problem: Problem,
        cluster: str,
        decisions: Sequence[Decision],
        *,
        exact: bool,
    ) -> None:
        self._program, self._problem, self._decisions = program, problem, decisions
        request, needs = decisions[0].part.request, [each.part.need for each in decisions]
        self._type = request.type
        self._step = problem.step(request.type) if exact else None
        self._unit = self._step or max(needs)
        start: dict[str, float] = defaultdict(float)
        self._kept: dict[str, Terms] = defaultdict(list)  # by node
        for decision in decisions:
            for grant in decision.start:
                start[grant.node] += self._units(grant.amount)
            for kept, grant in decision.kept_grants():
                self._kept[grant.node].append((self._units(grant.amount), kept))
        rooms = NodeLoads(problem).node_offers(cluster, request, sum(needs))
        uses = decisions[0].uses  # a part that has these shares its totals with no other
        self._totals = {
            room.node: program.variable(
                self._units(room.amount), start[room.node], whole=bool(self._step)
            )
            for room in rooms
            if uses is None or room.node in uses
        }
        for room in rooms:
            if uses and room.node in uses:
                most = self._units(room.amount)
                program.require([(1, self._totals[room.node]), (-most, uses[room.node])])
        demand = [(self._units(each.part.need), each.admitted) for each in decisions]
        program.require([*demand, *((-1, total) for total in self._totals.values())], at_least=0)
        for node, kept_here in self._kept.items():
            program.require([*kept_here, (-1, self._totals[node])])

    def _units(self, amount: float) -> float:
        return round(amount / self._unit) if self._step else amount / self._unit

    def traced_amounts(self) -> Iterator[tuple[Part, dict[str, Terms]]]:
        """A traced part's amount on each node. It shares its totals with no other."""
        if (part := self._decisions[0].part).traced:
            yield part, {node: [(self._unit, total)] for node, total in self._totals.items()}

    def totals(self) -> Iterator[tuple[str, str, float, Variable]]:
        """Terms of each node's total, with the type that it is of."""
        return ((node, self._type, self._unit, total) for node, total in self._totals.items())

    def placed_anew(self) -> Iterator[tuple[Part, tuple[Grant, ...]]]:
        """In the exact form, the grants of the admitted parts that do not stay as they run."""
        program = self._program
        parts = [each.part for each in self._decisions if program.total(each.placed_anew(1))]
        left = (
            (program.value(x) - program.total(self._kept[n]), n) for n, x in self._totals.items()
        )
        shares = assign_shares(left, {part.request.name: self._units(part.need) for part in parts})
        for part in parts:
            yield part, tuple(self._in_amounts(shares[part.request.name], part.need))

    def _in_amounts(self, shares: dict[str, float], need: float) -> list[Grant]:
        if self._step:
            return [Grant(node, multiple(round(n), self._step)) for node, n in shares.items() if n]
        shares = {node: n for node, n in shares.items() if n > self._units(need) * TOLERANCE}
        whole = sum(shares.values())
        return [Grant(node, float(f"{need * n / whole:.13g}")) for node, n in shares.items()]


class DeviceCounts:
    """Variables for a type that devices serve: whether each is on, and the grains it gives out.

    Only the exact form says which request has which grains. That is most of the model, and nearly
    all of it is symmetric.
    """

    def __init__(
        self,
        program: Program,
        problem: Problem,
        cluster: str,
        decisions: Sequence[Decision],
        *,
        exact: bool,
    ) -> None:
        self._program, self._problem, self._decisions = program, problem, decisions
        self._type = decisions[0].part.request.type
        self.on: dict[Place, Variable] = {}  # whether a device is in the mode for this type
        self._modes: dict[Place, Mode] = {}
        self._given: dict[tuple[Place, int], Variable] = {}  # by device and size of grain
        self._taken: dict[Part, dict[tuple[Place, int], Variable]] = {}  # likewise, if exact
        empty, anyone = NodeLoads(problem), Request("", self._type, 0, {})
        for node in problem.servers(cluster, self._type):
            for device, mode in node.modes(self._type).items():
                smallest = grant_of(node.name, device, sorted(mode.grains)[:1])
                if smallest.amount and empty.fits(anyone, [smallest]):
                    self._add_device((node.name, device), mode)
        self._cover_in_total()
        # What single requests hold of each device's seats and grains.
        self._seats_held: dict[Place, Terms] = defaultdict(list)
        self._grains_held: dict[tuple[Place, int], Terms] = defaultdict(list)
        for decision in decisions:
            self._hold_if_kept(decision)
            if (exact or decision.part.traced) and not decision.part.request.fixed:
                self._itemise(decision)
        for place, held in self._seats_held.items():
            program.require([*held, (-self._modes[place].seats, self.on[place])])
        for grain, held in self._grains_held.items():
            program.require([*held, (-1, self._given[grain])])

    def _add_device(self, place: Place, mode: Mode) -> None:
        program = self._program
        start = [size for each in self._decisions for size in _grains_on(place, each.start)]
        self._modes[place] = mode
        on = self.on[place] = program.variable(1, bool(start))
        for size, count in count_grains(mode.grains):
            given = on if len(mode.grains) == 1 else program.variable(count, start.count(size))
            self._given[place, size] = given
            program.require([(1, given), (-count, on)])

    def _cover_in_total(self) -> None:
        """Together the devices give enough seats, enough grains, and a large enough amount."""
        grains = tuple(size for mode in self._modes.values() for size in mode.grains)
        seats: Terms = [(-self._modes[place].seats, on) for place, on in self.on.items()]
        count: Terms = [(-1, given) for given in self._given.values()]
        amount: Terms = [(-size, given) for (_, size), given in self._given.items()]
        for decision in self._decisions:
            need, excluded = decision.part.need, decision.part.request.excluded_nodes
            seats += decision.placed_anew(1)
            count += decision.placed_anew(-(-need // max(grains)))
            amount += decision.placed_anew(_least_sum(grains, need))
            for kept, grant in decision.kept_grants():
                seats.append((1, kept))
                count.append((len(grant.grains), kept))
                amount.append((grant.amount, kept))
            # Implied by `seats`, but without it the LP pays a fraction of the idle cost.
            usable = [(-1, on) for (node, _), on in self.on.items() if node not in excluded]
            self._program.require([(1, decision.admitted), *usable])
            for name, uses in (decision.uses or {}).items():
                there = [(-1, on) for (node, _), on in self.on.items() if node == name]
                self._program.require([(1, uses), *there])
        for terms in seats, count, amount:
            self._program.require(terms)

    def _hold_if_kept(self, decision: Decision) -> None:
        for kept, grant in decision.kept_grants():
            place = grant.node, grant.device
            self._seats_held[place].append((1, kept))
            for size, count in count_grains(grant.grains):
                self._grains_held[place, size].append((count, kept))

    def _itemise(self, decision: Decision) -> None:
        program, part = self._program, decision.part
        taken = self._taken[part] = {}
        start = decision.start if program.total(decision.placed_anew(1)) else ()
        seats: Terms = []
        for place, mode in self._modes.items():
            if place[0] in part.request.excluded_nodes:
                continue
            grains = _grains_on(place, start)
            seat = program.variable(1, bool(grains))
            seats.append((-1, seat))
            if decision.uses is not None:
                uses = decision.uses.get(place[0])
                program.require([(1, seat)] if uses is None else [(1, seat), (-1, uses)])
            self._seats_held[place].append((1, seat))
            for size, count in count_grains(mode.grains):
                most = min(count, -(-part.need // size))
                taken[place, size] = program.variable(most, grains.count(size))
                program.require([(1, taken[place, size]), (-most, seat)])
                self._grains_held[place, size].append((1, taken[place, size]))
        amount = [(-size, count) for (_, size), count in taken.items()]
        program.require([*decision.placed_anew(part.need), *amount])
        program.require([*decision.placed_anew(1), *seats])
        if part.traced:
            self._forbid_spare_grains(part)

    def _forbid_spare_grains(self, part: Part) -> None:
        """Keep the excess below each grain that is held. Other parts are trimmed afterwards."""
        program, taken = self._program, self._taken[part]
        amount: Terms = [(size, count) for (_, size), count in taken.items()]
        largest = max(size for size, _ in amount) if amount else 0
        for size in sorted({size for _, size in taken}):
            counts: Terms = [(1, count) for (_, each), count in taken.items() if each == size]
            holds = program.variable(1, program.total(counts) > 0)
            program.require([*counts, (-part.need, holds)])
            program.require([*amount, (largest - size, holds)], at_most=part.need + largest - 1)

    def traced_amounts(self) -> Iterator[tuple[Part, dict[str, Terms]]]:
        """The amount that each traced part has on each node."""
        for decision in self._decisions:
            if decision.part.traced:
                amounts: dict[str, Terms] = defaultdict(list)
                for ((node, _), size), count in self._taken.get(decision.part, {}).items():
                    amounts[node].append((size, count))
                for kept, grant in decision.kept_grants():
                    amounts[grant.node].append((grant.amount, kept))
                yield decision.part, amounts

    def totals(self) -> Iterator[tuple[str, str, float, Variable]]:
        """Terms of each node's total, with the type that it is of."""
        return ((place[0], self._type, size, x) for (place, size), x in self._given.items())

    def idle_loads(self) -> Iterator[tuple[str, int, float, Variable]]:
        """Terms of the idle load on each node and resource."""
        for place, mode in self._modes.items():
            for z, resource in enumerate(self._problem.resources):
                yield place[0], z, mode.idle.get(resource, 0), self.on[place]

    def placed_anew(self) -> Iterator[tuple[Part, tuple[Grant, ...]]]:
        """In the exact form, the grants of the admitted parts that do not stay as they run."""
        program = self._program
        for decision in self._decisions:
            if program.total(decision.placed_anew(1)):
                held: dict[Place, list[int]] = defaultdict(list)
                for (place, size), count in self._taken[decision.part].items():
                    held[place] += list_grains([(size, round(program.value(count)))])
                grants = [grant_of(*place, sizes) for place, sizes in held.items() if sizes]
                yield decision.part, tuple(trim(grants, decision.part.need, 1))


def _grains_on(place: Place, grants: Sequence[Grant]) -> list[int]:
    return [
        size for grant in grants if (grant.node, grant.device) == place for size in grant.grains
    ]


@lru_cache(1024)
def _least_sum(grains: tuple[int, ...], need: float) -> int:
    """The nearest that any of `grains` add up to `need` from above."""
    sums = {0}
    for size in grains:
        sums |= {reached + size for reached in sums if reached < need}
    return min(reached for reached in sums if reached >= need)
