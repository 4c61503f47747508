"""ESP as a MILP on node totals, with the granularity of real hardware.

Only a node's total of each type matters to its capacity, so requests share one variable for each
node and type. Devices are the exception: grains and seats go to one request each.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from sledge.esp.dealing import deal
from sledge.esp.ledger import Ledger, grant_of
from sledge.esp.problem import TOLERANCE, Grant, Grants, Mode, Node, Problem, Request, multiple
from sledge.esp.program import Linear, Program, total
from sledge.esp.standing import held, intact

Place = tuple[str, str | None]  # a node, and perhaps a device of it

_FULL = 1000  # a capacity in its own row, which makes the solver's tolerance a relative one


@dataclass
class Part:
    """One request in one cluster. Amounts are counted in `unit`s."""

    request: Request
    cluster: str
    need: float
    unit: float
    intact: list[Grant]  # what it runs on, if that is just what it needs
    admitted: Linear
    kept: Linear  # 1 if it stays on exactly `intact`
    uses: dict[Place, Linear] = field(default_factory=dict)
    amounts: dict[Place, Linear] = field(default_factory=dict)
    grains: dict[Place, dict[int, Linear]] = field(default_factory=dict)  # counts, by size


class Model:
    """The constraints, built around a feasible allocation to start from."""

    def __init__(self, problem: Problem, start: Grants) -> None:
        self.problem = problem
        self.program = Program()
        self._start = start
        self._empty = Ledger(problem)
        self._loads: dict[tuple[str, int], list[Linear]] = defaultdict(list)
        self._groups: dict[tuple[str, str], list[Part]] = defaultdict(list)  # by cluster and type
        self._totals: dict[tuple[str, str], dict[str, Linear]] = {}  # the same, then by node
        self.admitted = {r.name: self._admission(r) for r in problem.requests}
        modes: dict[Place, list[Linear]] = defaultdict(list)
        for (cluster, type), parts in self._groups.items():
            if type in problem.device_types:
                for place, on in self._share_devices(cluster, type, parts):
                    modes[place].append(on)
            else:
                self._totals[cluster, type] = self._share_totals(cluster, type, parts)
        for on in modes.values():
            self.program.require(total(on) <= 1)
        for (name, z), loads in self._loads.items():
            if capacity := problem.node[name].capacity[z]:
                self.program.require(total(loads) * (_FULL / capacity) <= _FULL * (1 + 1e-12))
        for pool in dict.fromkeys(pool for r in problem.requests for pool in r.claims):
            claims = (r.claims.get(pool, 0) * self.admitted[r.name] for r in problem.requests)
            self.program.require(total(claims) <= problem.pools.get(pool, 0))

    @property
    def parts(self) -> list[Part]:
        return [part for parts in self._groups.values() for part in parts]

    def _admission(self, request: Request) -> Linear:
        problem, program = self.problem, self.program
        start = self._start.get(request.name)
        if start is None and self._empty.find_room(request) is None:
            return program.variable(0, 0)
        admitted = program.variable(1, start is not None)
        for cluster, need in problem.needs(request).items():
            old = intact(problem, request, cluster, need)
            kept = total([])
            if old and self._empty.accepts(request, old):
                kept = program.variable(1, set(old) <= set(start or ()))
                program.require(kept <= admitted)
            else:
                old = []
            peers = self._groups[cluster, request.type]
            step = problem.step(request.type)
            unit = step or (peers[0].unit if peers else need)
            units = round(need / unit) if step else need / unit
            peers.append(Part(request, cluster, units, unit, old, admitted, kept))
        return admitted

    def _units(self, part: Part, amount: float) -> float:
        return (
            round(amount / part.unit)
            if self.problem.step(part.request.type)
            else amount / part.unit
        )

    def _charge(self, node: Node, type: str, amount: Linear) -> None:
        for z, rate in enumerate(self.problem.rates(node, type)):
            if rate:
                self._loads[node.name, z].append(rate * amount)

    def _share_totals(self, cluster: str, type: str, parts: list[Part]) -> dict[str, Linear]:
        """Each node's total of `type` for the parts that are not kept where they are."""
        program, like = self.program, parts[0]
        start: dict[str, float] = defaultdict(float)
        for part in parts:
            for grant in part.intact:
                self._charge(self.problem.node[grant.node], type, grant.amount * part.kept)
            if not program.value(part.kept):
                for grant in held(self.problem, self._start.get(part.request.name, ()), cluster):
                    start[grant.node] += self._units(part, grant.amount)
        totals = {}
        asked = sum(part.need for part in parts) * like.unit
        for offer in self._empty.offers(cluster, type, asked):
            most, whole = self._units(like, offer.amount), type in self.problem.steps
            totals[offer.node] = program.variable(most, start[offer.node], whole=whole)
            self._charge(self.problem.node[offer.node], type, like.unit * totals[offer.node])
        needs = (part.need * (part.admitted - part.kept) for part in parts)
        program.require(total(totals.values()) == total(needs))
        return totals

    def _share_devices(
        self, cluster: str, type: str, parts: list[Part]
    ) -> Iterator[tuple[Place, Linear]]:
        """Give out grains, and yield for each device whether it is in the mode for `type`."""
        for node in self.problem.servers(cluster, type):
            for device, mode in node.modes(type).items():
                smallest = grant_of(node.name, device, sorted(mode.grains)[:1])
                if smallest.amount and not self._empty.lacks(
                    node, self._empty.cost(type, smallest)
                ):
                    yield (node.name, device), self._share_device(node, device, mode, parts)
        for part in parts:
            self._cover(part)

    def _share_device(self, node: Node, device: str, mode: Mode, parts: list[Part]) -> Linear:
        program, place, stock = self.program, (node.name, device), Counter(mode.grains)
        for part in parts:
            grants = self._start.get(part.request.name, ())
            start = [size for g in grants if (g.node, g.device) == place for size in g.grains]
            uses = part.uses[place] = program.variable(1, bool(start))
            counts = part.grains[place] = {}
            for size, count in stock.items():
                most = min(count, -(-part.need // size))
                counts[size] = program.variable(most, start.count(size))
                program.require(counts[size] <= most * uses)
            program.require(uses <= total(counts.values()))
            part.amounts[place] = total(size * count for size, count in counts.items())
            self._charge(node, mode.type, part.amounts[place])
        on = program.variable(1, max(program.value(part.uses[place]) for part in parts))
        for part in parts:
            program.require(part.uses[place] <= on)
        if mode.seats < len(parts):
            program.require(total(part.uses[place] for part in parts) <= mode.seats * on)
        for size, count in stock.items():
            program.require(total(part.grains[place][size] for part in parts) <= count * on)
        for resource, idle in mode.idle.items():
            self._loads[node.name, self.problem.resources.index(resource)].append(idle * on)
        return on

    def _cover(self, part: Part) -> None:
        """Grains that meet the need, and whose excess is less than the smallest of them."""
        program = self.program
        granted = total(part.amounts.values())
        *smaller, largest = sorted({size for counts in part.grains.values() for size in counts})
        most = part.need + largest - 1
        program.require(granted >= part.need * part.admitted)
        program.require(granted <= most * part.admitted)
        for size in smaller:
            count = total(counts[size] for counts in part.grains.values() if size in counts)
            holds = program.variable(1, program.value(count) > 0)
            program.require(count <= -(-part.need // size) * holds)
            program.require(granted + (largest - size) * holds <= most * part.admitted)
        for grant in part.intact:
            for size, count in Counter(grant.grains).items():
                program.require(part.grains[grant.node, grant.device][size] >= count * part.kept)

    @property
    def shares(self) -> int:
        """How many variables `itemise` would add."""
        return sum(len(nodes) * len(self._groups[key]) for key, nodes in self._totals.items())

    def itemise(self) -> None:
        """Break node totals down by request, so that an objective can tell where each one is."""
        program = self.program
        for (cluster, type), totals in self._totals.items():
            parts, whole = self._groups[cluster, type], type in self.problem.steps
            dealt = self._deal(cluster, type)
            for part in parts:
                start = dealt.get(part.request.name, {})
                for node, node_total in totals.items():
                    most = min(part.need, node_total.upBound)
                    amount = program.variable(most, start.get(node, 0), whole=whole)
                    uses = program.variable(1, node in start)
                    program.require(amount <= most * uses)
                    program.require(uses <= (amount if whole else part.admitted - part.kept))
                    part.amounts[node, None], part.uses[node, None] = amount, uses
                placed = part.admitted - part.kept
                program.require(total(part.amounts.values()) == part.need * placed)
            for node, node_total in totals.items():
                program.require(total(part.amounts[node, None] for part in parts) == node_total)

    def _deal(self, cluster: str, type: str) -> dict[str, dict[str, float]]:
        value = self.program.value
        stock = ((value(amount), node) for node, amount in self._totals[cluster, type].items())
        placed = (p for p in self._groups[cluster, type] if value(p.admitted - p.kept))
        return deal(stock, {part.request.name: part.need for part in placed})

    def grants(self) -> Grants:
        """The allocation at the program's present point."""
        value = self.program.value
        grants: dict[str, list[Grant]] = {n: [] for n, y in self.admitted.items() if value(y)}
        for (cluster, type), parts in self._groups.items():
            dealt = {} if parts[0].amounts else self._deal(cluster, type)
            for part in parts:
                if part.request.name in grants:
                    grants[part.request.name] += self._read(part, dealt.get(part.request.name))
        return {name: tuple(found) for name, found in grants.items()}

    def _read(self, part: Part, shares: dict[str, float] | None) -> list[Grant]:
        value = self.program.value
        if value(part.kept):
            return part.intact
        if part.grains:
            return [
                grant_of(*place, Counter({s: int(value(n)) for s, n in counts.items()}).elements())
                for place, counts in part.grains.items()
                if value(part.uses[place])
            ]
        shares = shares or {node: value(amount) for (node, _), amount in part.amounts.items()}
        if part.request.type in self.problem.steps:
            return [Grant(node, multiple(round(n), part.unit)) for node, n in shares.items() if n]
        shares = {node: n for node, n in shares.items() if n > part.need * TOLERANCE}
        scale = part.request.demand[part.cluster] / (sum(shares.values()) or 1)
        return [Grant(node, float(f"{n * scale:.13g}")) for node, n in shares.items()]
