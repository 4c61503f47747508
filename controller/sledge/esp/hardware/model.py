"""Admission as a MILP on each node's totals and each device's counts of grains."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from sledge.esp.elements import Grants
from sledge.esp.hardware.objectives import Losses, Objective
from sledge.esp.hardware.parts import Part, Placement, grants_in
from sledge.esp.hardware.program import Program, Terms
from sledge.esp.hardware.variables import Decision, DeviceCounts, NodeTotals
from sledge.esp.occupancy import NodeLoads, Place, total_amount
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

_FULL = 1000  # a capacity in its own row, which makes the solver's tolerance a relative one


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
        self._groups: dict[str, list[DeviceCounts | NodeTotals]] = {}  # by cluster
        for cluster, asked in parts.items():
            possible = [part for part in asked if part.request.name not in too_large]
            self._add_cluster(cluster, possible, start, exact=cluster in exact)
        self._limit_pools()

    def minimise(self, objectives: Sequence[Objective], budget: TimeBudget) -> Losses:
        """Meet `objectives` in turn, and then disturb the fewest. Return a bound on each."""
        program, bounds = self._program, []
        running = [each for each in self._decisions.values() if each.kept is not None]
        for objective in objectives:
            losses = {x: objective[name] for name, x in self._admitted.items() if name in objective}
            # If time is short, save some of it for leaving what runs where it is.
            bounds.append(program.minimise_loss(losses, budget.portion(0.8 if running else 1)))
        disturbed = [term for decision in running for term in decision.placed_anew(1)]
        return (*bounds, program.minimise(disturbed, 0, budget))

    def admitted(self) -> list[str]:
        return [name for name, x in self._admitted.items() if self._program.value(x)]

    def keeps(self, part: Part) -> bool:
        """Whether an admitted part stays as it runs."""
        kept = self._decisions[part].kept
        return kept is not None and bool(self._program.value(kept))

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
        """Parts of one type that may use the same nodes."""
        groups = defaultdict(list)
        for part in parts:
            groups[part.request.type, part.request.excluded_nodes].append(part)
        return list(groups.values())

    def _add_cluster(
        self, cluster: str, parts: Sequence[Part], start: Grants, *, exact: bool
    ) -> None:
        problem = self._problem
        peers = defaultdict(list)
        for part in parts:
            # Requests can share node totals only if they may use the same nodes.
            request = part.request
            excluded = None if request.type in problem.device_types else request.excluded_nodes
            peers[request.type, excluded].append(self._decide(cluster, part, start))
        groups = self._groups[cluster] = [
            (DeviceCounts if type in problem.device_types else NodeTotals)(
                self._program, problem, cluster, decisions, exact=exact
            )
            for (type, _), decisions in peers.items()
        ]
        self._limit_resources(groups)
        self._limit_modes(groups)

    def _decide(self, cluster: str, part: Part, start: Grants) -> Decision:
        admitted, kept = self._admitted[part.request.name], None
        grants = grants_in(self._problem, start.get(part.request.name, ()), cluster)
        if part.intact:
            kept = self._program.variable(1, set(grants) == set(part.old))
            self._program.require([(1, kept), (-1, admitted)])
        decision = self._decisions[part] = Decision(part, grants, admitted, kept)
        return decision

    def _limit_resources(self, groups: Sequence[DeviceCounts | NodeTotals]) -> None:
        loads: dict[tuple[str, int], Terms] = defaultdict(list)
        for group in groups:
            for node, z, factor, variable in group.loads():
                # Whatever takes a resource that the node lacks altogether has no variable there.
                if factor and (capacity := self._problem.node[node].capacity[z]):
                    loads[node, z].append((factor * _FULL / capacity, variable))
        for terms in loads.values():
            self._program.require(terms, at_most=_FULL * (1 + 1e-12))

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
