"""The MILP's variables for the requests of one type in one cluster."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from sledge.esp.elements import Grant, Mode, Node, Request
from sledge.esp.hardware.program import Linear, Program, total
from sledge.esp.occupancy import Occupancy, grant_of
from sledge.esp.problem import TOLERANCE, Problem, multiple
from sledge.esp.shares import assign_shares

Place = tuple[str, str | None]  # a node, and perhaps a device of it


@dataclass
class Part:
    """One request's demand in one cluster, and its variables."""

    request: Request
    need: float
    admitted: Linear
    start: list[Grant]
    old: list[Grant]  # what it runs on here
    intact: bool  # whether that is just what it needs, and could stay
    kept: Linear = 0  # 1 if it does stay
    uses: dict[Place, Linear] = field(default_factory=dict)


class Totals:
    """Variables for a type without devices: node totals, and shares only after `itemise`."""

    def __init__(self, program: Program, problem: Problem, cluster: str, parts: list[Part]) -> None:
        self.program, self.problem, self.parts = program, problem, parts
        self.type = parts[0].request.type
        self._step = problem.step(self.type)
        self._unit = self._step or max(part.need for part in parts)
        offers = Occupancy(problem).offers(
            cluster, parts[0].request, sum(part.need for part in parts)
        )
        self._rooms = {offer.node: self._units(offer.amount) for offer in offers}
        start: dict[str, float] = defaultdict(float)
        for grant in (grant for part in parts for grant in part.start):
            start[grant.node] += self._units(grant.amount)
        self._totals = {n: self._amount(room, start[n]) for n, room in self._rooms.items()}
        self._loose = dict(self._totals)  # less what is kept
        self._shares: dict[str, dict[str, Linear]] = {}
        needs = (self._units(part.need) * part.admitted for part in parts)
        program.require(total(self._totals.values()) == total(needs))

    def _units(self, amount: float) -> float:
        return round(amount / self._unit) if self._step else amount / self._unit

    def _amount(self, upper: float, start: float) -> Linear:
        return self.program.variable(upper, start, whole=bool(self._step))

    def loads(self) -> Iterator[tuple[str, int, Linear]]:
        for node, amount in self._totals.items():
            for z, rate in enumerate(self.problem.rates(self.problem.node[node], self.type)):
                yield node, z, rate * self._unit * amount

    def allow_keeping(self) -> None:
        program = self.program
        for part in (part for part in self.parts if part.intact):
            old = {grant.node: self._units(grant.amount) for grant in part.old}
            covered = all(program.value(self._loose[n]) >= a - 1e-12 for n, a in old.items())
            part.kept = program.variable(1, covered and program.value(part.admitted))
            for node, amount in old.items():
                self._loose[node] = self._loose[node] - amount * part.kept
        if any(part.intact for part in self.parts):
            for loose in self._loose.values():
                program.require(loose >= 0)

    def itemise(self) -> None:
        """Break the totals down by request, so that an objective can tell where each one is."""
        program, assigned = self.program, self._assign()
        for part in self.parts:
            start, need = assigned.get(part.request.name, {}), self._units(part.need)
            placed = part.admitted - part.kept
            shares = self._shares[part.request.name] = {}
            for node, room in self._rooms.items():
                share = shares[node] = self._amount(min(need, room), start.get(node, 0))
                uses = program.variable(1, node in start)
                program.require(share <= min(need, room) * uses)
                program.require(uses <= (share if self._step else placed))
                stays = part.kept if any(grant.node == node for grant in part.old) else 0
                part.uses[node, None] = uses + stays
            program.require(total(shares.values()) == need * placed)
        for node, loose in self._loose.items():
            program.require(total(shares[node] for shares in self._shares.values()) == loose)

    def fewest_places(self, part: Part) -> int:
        return _fewest(list(self._rooms.values()), self._units(part.need))

    def _assign(self) -> dict[str, dict[str, float]]:
        value = self.program.value
        placed = (part for part in self.parts if value(part.admitted - part.kept))
        needs = {part.request.name: self._units(part.need) for part in placed}
        if self._shares:
            return {r: {n: value(share) for n, share in self._shares[r].items()} for r in needs}
        return assign_shares(((value(loose), node) for node, loose in self._loose.items()), needs)

    def grants(self) -> Iterator[tuple[str, list[Grant]]]:
        assigned = self._assign()
        for part in self.parts:
            name = part.request.name
            if self.program.value(part.kept):
                yield name, part.old
            elif name in assigned:
                yield name, self._in_amounts(assigned[name], part.need)

    def _in_amounts(self, shares: dict[str, float], need: float) -> list[Grant]:
        if self._step:
            return [Grant(node, multiple(round(n), self._step)) for node, n in shares.items() if n]
        shares = {node: n for node, n in shares.items() if n > self._units(need) * TOLERANCE}
        whole = sum(shares.values())
        return [Grant(node, float(f"{need * n / whole:.13g}")) for node, n in shares.items()]


class Grains:
    """Variables for a type that devices serve: each request's grains on each device."""

    def __init__(self, program: Program, problem: Problem, cluster: str, parts: list[Part]) -> None:
        self.program, self.problem, self.parts = program, problem, parts
        self.type = parts[0].request.type
        self.on: dict[Place, Linear] = {}  # whether a device is in the mode for this type
        self._modes: dict[Place, Mode] = {}
        self._counts: dict[str, dict[Place, dict[int, Linear]]] = defaultdict(dict)  # by size
        empty = Occupancy(problem)
        for node in problem.servers(cluster, self.type):
            for device, mode in node.modes(self.type).items():
                smallest = grant_of(node.name, device, sorted(mode.grains)[:1])
                if smallest.amount and not empty.lacks(node, empty.cost(self.type, smallest)):
                    self._share(node, device, mode)
        for part in parts:
            self._cover(part)

    def _share(self, node: Node, device: str, mode: Mode) -> None:
        program, place, stock = self.program, (node.name, device), Counter(mode.grains)
        self._modes[place] = mode
        for part in self.parts:
            start = [size for g in part.start if (g.node, g.device) == place for size in g.grains]
            uses = part.uses[place] = program.variable(
                node.name not in part.request.excluded_nodes, bool(start)
            )
            counts = self._counts[part.request.name][place] = {}
            for size, count in stock.items():
                most = min(count, -(-part.need // size))
                counts[size] = program.variable(most, start.count(size))
                program.require(counts[size] <= most * uses)
            program.require(uses <= total(counts.values()))
        users = [part.uses[place] for part in self.parts]
        on = self.on[place] = program.variable(1, max(map(program.value, users)))
        for uses in users:
            program.require(uses <= on)
        if mode.seats < len(users):
            program.require(total(users) <= mode.seats * on)
        for size, count in stock.items():
            program.require(total(c[place][size] for c in self._counts.values()) <= count * on)

    def _cover(self, part: Part) -> None:
        """Grains that meet the need, and whose excess is less than the smallest of them."""
        program, granted = self.program, self.granted(part)
        places = self._counts[part.request.name].values()
        sizes = sorted({size for counts in places for size in counts})
        held = {size: total(counts.get(size, 0) for counts in places) for size in sizes}
        *smaller, largest = sizes
        most = part.need + largest - 1
        program.require(granted >= self.least_granted(part) * part.admitted)
        program.require(granted <= most * part.admitted)
        for size in smaller:
            holds = program.variable(1, program.value(held[size]) > 0)
            program.require(held[size] <= -(-part.need // size) * holds)
            program.require(granted + (largest - size) * holds <= most * part.admitted)
        # Implied, but without these the relaxation buys fractions of a grain and of a seat.
        program.require(total(held.values()) >= -(-part.need // largest) * part.admitted)
        program.require(total(part.uses.values()) >= part.admitted)

    def granted(self, part: Part) -> Linear:
        return total(map(_sum_of_sizes, self._counts[part.request.name].values()))

    def least_granted(self, part: Part) -> int:
        """The nearest that any of the cluster's grains come to the need from above."""
        sums = {0}
        for size in (size for mode in self._modes.values() for size in mode.grains):
            sums |= {reached + size for reached in sums if reached < part.need}
        return min(reached for reached in sums if reached >= part.need)

    def loads(self) -> Iterator[tuple[str, int, Linear]]:
        for place, mode in self._modes.items():
            amount = total(_sum_of_sizes(counts[place]) for counts in self._counts.values())
            rates = self.problem.rates(self.problem.node[place[0]], self.type)
            for z, resource in enumerate(self.problem.resources):
                yield place[0], z, rates[z] * amount + mode.idle.get(resource, 0) * self.on[place]

    def allow_keeping(self) -> None:
        program = self.program
        for part in (part for part in self.parts if part.intact):
            counts = self._counts[part.request.name]
            old = [
                (counts[grant.node, grant.device][size], count)
                for grant in part.old
                for size, count in Counter(grant.grains).items()
            ]
            part.kept = program.variable(1, all(program.value(n) >= count for n, count in old))
            for n, count in old:
                program.require(n >= count * part.kept)

    def fewest_places(self, part: Part) -> int:
        return _fewest([sum(mode.grains) for mode in self._modes.values()], part.need)

    def grants(self) -> Iterator[tuple[str, list[Grant]]]:
        value = self.program.value
        for name, places in self._counts.items():
            for place, counts in places.items():
                if sizes := [size for size, n in counts.items() for _ in range(round(value(n)))]:
                    yield name, [grant_of(*place, sizes)]


def _sum_of_sizes(counts: dict[int, Linear]) -> Linear:
    return total(size * count for size, count in counts.items())


def _fewest(rooms: list[float], need: float) -> int:
    largest_first = accumulate(sorted(rooms, reverse=True))
    return 1 + sum(room < need * (1 - TOLERANCE) for room in largest_first)
