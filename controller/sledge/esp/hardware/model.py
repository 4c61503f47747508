"""Admission as a MILP on each node's totals and each device's counts of grains."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import chain, pairwise

from sledge.esp.collateral import curves_of, linear_rates
from sledge.esp.curve import Curve
from sledge.esp.elements import Grants, Request
from sledge.esp.hardware.objectives import Losses, Objective, Setback
from sledge.esp.hardware.parts import Part, Placement, grants_in
from sledge.esp.hardware.program import LARGEST_WEIGHT, Program, Terms, Variable
from sledge.esp.hardware.variables import Decision, DeviceCounts, NodeTotals
from sledge.esp.occupancy import NodeLoads, Place, amounts_by_node, total_amount
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

_FULL = 1000  # every capacity is scaled to this, so that the solver's tolerance is a relative one


class AdmissionModel:
    """The MILP, with a feasible allocation as its starting point.

    Clusters that are not named in `exact` are relaxed, so the optimum is a bound on the true one.
    """

    def __init__(
        self,
        problem: Problem,
        parts: Mapping[str, Sequence[Part]],
        start: Grants,
        exact: Collection[str],
    ) -> None:
        self._problem, self._program = problem, Program()
        too_large = {name for cluster in parts for name in self._too_large(cluster, parts[cluster])}
        self._admitted = {
            name: self._program.variable(name not in too_large, name in start)
            for name in problem.request
        }
        self._decisions: dict[Part, Decision] = {}
        self._unmoved: dict[tuple[str, str], Variable] = {}  # by the key of a steady part
        self._amounts: dict[Part, Mapping[str, Terms]] = {}  # by traced part and node
        self._groups: dict[str, list[DeviceCounts | NodeTotals]] = {}  # by cluster
        for cluster, asked in parts.items():
            possible = [part for part in asked if part.request.name not in too_large]
            self._add_cluster(cluster, possible, start, exact=cluster in exact)
        self._limit_pools()
        for name, needed in problem.ties.pairs:
            self._program.require([(1, self._admitted[name]), (-1, self._admitted[needed])])

    def require_all_or_none(self) -> None:
        for one, other in pairwise(self._admitted.values()):
            self._program.require([(1, one), (-1, other)], at_least=0)

    def minimise(self, objectives: Sequence[Objective], budget: TimeBudget) -> Losses:
        """Meet `objectives` in turn, and then disturb the fewest. Return a bound on each."""
        program, bounds = self._program, []
        running = [each for each in self._decisions.values() if each.kept is not None]
        # The last objective is usually the count of evictions, which shares the last search.
        *earlier, last = objectives
        if not (0 < len(running) < LARGEST_WEIGHT and set(last.values()) == {1}):
            earlier, last = [*objectives], {}
        for part, decision in self._decisions.items():
            if part.homes and any(part.key in objective for objective in objectives):
                self._unmoved[part.key] = self._hold_in_place(decision)
        # For each setback, a variable that is 0 if it happens.
        spared: list[tuple[Setback, Variable]] = [*self._admitted.items(), *self._unmoved.items()]
        for objective in earlier:
            losses = {x: objective[setback] for setback, x in spared if setback in objective}
            # If time is short, save some of it for leaving what runs where it is.
            bounds.append(program.minimise_loss(losses, budget.portion(0.8 if running else 1)))
        disturbed = [term for decision in running for term in decision.placed_anew(1)]
        wanted = [x for setback, x in spared if setback in last]
        lost, least = program.minimise_counts(wanted, disturbed, len(running), budget)
        return (*bounds, lost, least) if last else (*bounds, least)

    def admitted(self) -> list[str]:
        return [name for name, x in self._admitted.items() if self._program.value(x)]

    def keeps(self, part: Part) -> bool:
        """Whether an admitted part stays as it runs."""
        kept = self._decisions[part].kept
        return kept is not None and bool(self._program.value(kept))

    def moves(self, part: Part) -> bool:
        """Whether a steady part, whose moves count in an objective, is moved."""
        return not self._program.value(self._unmoved[part.key])

    def placement(self, cluster: str, parts: Sequence[Part]) -> Placement:
        """The grants of the admitted `parts` of an exact cluster."""
        anew = dict(each for group in self._groups[cluster] for each in group.placed_anew())
        # A need far below the solver's tolerance can be given nothing. That part is left out.
        return {part: grants for part in parts if (grants := anew.get(part, part.old))}

    def _too_large(self, cluster: str, parts: Sequence[Part]) -> list[str]:
        """The requests whose part would not fit even if the cluster were empty."""
        empty, names = NodeLoads(self._problem), []
        for peers in self._group(parts):
            largest = max(part.need for part in peers)
            room = total_amount(empty.offers(cluster, peers[0].request, largest))
            names += [part.request.name for part in peers if part.need * (1 - 1e-12) > room]
        return names

    def _group(self, parts: Sequence[Part]) -> list[list[Part]]:
        groups = defaultdict(list)
        for part in parts:
            groups[part.request.type, _sharing_key(part)].append(part)
        return list(groups.values())

    def _add_cluster(
        self, cluster: str, parts: Sequence[Part], start: Grants, *, exact: bool
    ) -> None:
        problem = self._problem
        peers = defaultdict(list)
        for part in parts:
            type = part.request.type
            key = None if type in problem.device_types else _sharing_key(part)
            peers[type, key].append(self._decide(cluster, part, start))
        groups = self._groups[cluster] = [
            (DeviceCounts if type in problem.device_types else NodeTotals)(
                self._program, problem, cluster, decisions, exact=exact
            )
            for (type, _), decisions in peers.items()
        ]
        self._amounts.update(each for group in groups for each in group.traced_amounts())
        self._keep_beside(cluster, parts)
        self._limit_resources(groups, parts)
        self._limit_modes(groups)

    def _decide(self, cluster: str, part: Part, start: Grants) -> Decision:
        admitted, kept = self._admitted[part.request.name], None
        grants = grants_in(self._problem, start.get(part.request.name, ()), cluster)
        if part.request.fixed:
            kept = admitted
        elif part.intact:
            kept = self._program.variable(1, set(grants) == set(part.old))
            self._program.require([(1, kept), (-1, admitted)])
        uses = None
        if _chooses_nodes(part.request):
            uses = self._choose_nodes(cluster, part, {grant.node for grant in grants})
        decision = self._decisions[part] = Decision(part, grants, admitted, kept, uses)
        if uses is not None:
            for stays, grant in decision.kept_grants():
                self._program.require([(1, stays), (-1, uses[grant.node])])
        return decision

    def _choose_nodes(self, cluster: str, part: Part, start: set[str]) -> dict[str, Variable]:
        """For each node that could serve `part`, whether it does."""
        program, request = self._program, part.request
        rooms = amounts_by_node(NodeLoads(self._problem).node_offers(cluster, request, part.need))
        least = part.need * (1 - 1e-12) if request.whole else 0
        if request.fixed:
            rooms = {grant.node: part.need for grant in part.old}
        uses = {n: program.variable(1, n in start) for n, room in rooms.items() if room >= least}
        beyond_one: Terms = [(1, x) for x in uses.values()]
        beyond_one.append((-1, self._admitted[request.name]))
        program.require(beyond_one, at_least=0, at_most=0 if request.whole else len(uses))
        return uses

    def _keep_beside(self, cluster: str, parts: Sequence[Part]) -> None:
        """A follower uses only the nodes that carry its leader."""
        problem = self._problem
        amounts = {part.request.name: self._amounts[part] for part in parts if part.followed}
        for part in parts:
            if (leader := problem.ties.leader.get(part.request.name)) in amounts:
                least = problem.least_share(problem.request[leader], cluster)
                for node, uses in (self._decisions[part].uses or {}).items():
                    carried = [(-factor / least, x) for factor, x in amounts[leader].get(node, [])]
                    self._program.require([(1, uses), *carried])

    def _hold_in_place(self, decision: Decision) -> Variable:
        """A variable that can be 1 only if a steady part is rejected, or not `moved`."""
        program, part = self._program, decision.part
        unmoved = program.variable(1, not (decision.start and part.moved(decision.start)))
        if part.intact:
            program.require([(1, unmoved), *decision.placed_anew(1)], at_most=1)
        elif part.outgrows_homes:
            for node, had in part.homes.items():
                share = [(-factor / had, x) for factor, x in self._amounts[part].get(node, [])]
                program.require([(1, unmoved), (1, decision.admitted), *share], at_most=1)
        else:
            for node, amount in self._amounts[part].items():
                most = part.need + sum(size for size, _ in amount)  # with the excess of any grains
                share = [(factor / most, x) for factor, x in amount]
                program.require([(1, unmoved), *share], at_most=1 + part.homes.get(node, 0) / most)
        return unmoved

    def _reserves(self, parts: Sequence[Part]) -> Iterator[tuple[str, int, float, Variable]]:
        for part in parts:
            for node, uses in (self._decisions[part].uses or {}).items():
                for z, amount in enumerate(self._problem.reserved(part.request, node)):
                    yield node, z, amount, uses

    def _limit_resources(
        self, groups: Sequence[DeviceCounts | NodeTotals], parts: Sequence[Part]
    ) -> None:
        loads: dict[tuple[str, int], Terms] = defaultdict(list)
        idle = (group.idle_loads() for group in groups if isinstance(group, DeviceCounts))
        for node, z, factor, x in chain(self._collateral(groups), *idle, self._reserves(parts)):
            # Whatever takes a resource that the node lacks altogether has no variable there.
            if factor and (capacity := self._problem.node[node].capacity[z]):
                loads[node, z].append((factor * _FULL / capacity, x))
        for terms in loads.values():
            self._program.require(terms, at_most=_FULL * (1 + 1e-12))

    def _collateral(
        self, groups: Sequence[DeviceCounts | NodeTotals]
    ) -> Iterator[tuple[str, int, float, Variable]]:
        """Terms of the load that each node's totals put on each of its resources."""
        totals: dict[tuple[str, str], Terms] = defaultdict(list)
        for name, type, factor, x in chain(*(group.totals() for group in groups)):
            totals[name, type].append((factor, x))
        for (name, type), total in totals.items():
            node = self._problem.node[name]
            for z, rate in enumerate(linear_rates(self._problem, node, type)):
                yield from ((name, z, rate * factor, x) for factor, x in total)
            for z, curve in curves_of(self._problem, node, type):
                yield from (
                    (name, z, *term) for term in self._on_curve(curve, total, node.capacity[z])
                )

    def _on_curve(self, curve: Curve, total: Terms, capacity: float) -> Terms:
        """The load of `total`, which is cut into the curve's segments as in `Formulation._curve`.

        Each variable is the part of its segment that is used, from 0 to 1.
        """
        program = self._program
        most, start = min(program.most(total), curve.reach(capacity)), program.total(total)
        used = [
            (
                each,
                program.variable(1, min(1, max(0, start - each.start) / each.length), whole=False),
            )
            for each in curve.segments(most)
        ]
        scale = _FULL / (most or 1)
        covered: Terms = [(-scale * segment.length, x) for segment, x in used]
        program.require([*((scale * factor, x) for factor, x in total), *covered])
        for i, ((before, _), (after, _)) in enumerate(pairwise(used), 1):
            if after.slope < before.slope:
                passed = program.variable(1, start > after.start)
                for _, x in used[:i]:
                    program.require([(1, passed), (-1, x)])
                for _, x in used[i:]:
                    program.require([(1, x), (-1, passed)])
        return [(segment.slope * segment.length, x) for segment, x in used]

    def _limit_modes(self, groups: Sequence[DeviceCounts | NodeTotals]) -> None:
        modes: dict[Place, Terms] = defaultdict(list)
        for group in groups:
            if isinstance(group, DeviceCounts):
                for place, on in group.on.items():
                    modes[place].append((1, on))
        for terms in modes.values():
            self._program.require(terms, at_most=1)

    def _limit_pools(self) -> None:
        claims: dict[str, Terms] = defaultdict(list)
        for request in self._problem.requests:
            for pool, count in request.claims.items():
                claims[pool].append((count, self._admitted[request.name]))
        for pool, terms in claims.items():
            self._program.require(terms, at_most=self._problem.pools.get(pool, 0))


def _sharing_key(part: Part) -> Hashable:
    """A key that is equal for the parts of one type that can share each node's total."""
    request = part.request
    return request.name if _chooses_nodes(request) or part.traced else request.excluded_nodes


def _chooses_nodes(request: Request) -> bool:
    """Whether it matters on which nodes `request` has any grant at all."""
    return bool(request.whole or request.reserves or request.beside)
