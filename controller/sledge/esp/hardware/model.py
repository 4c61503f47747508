"""ESP as a MILP on node totals, with the granularity of real hardware."""

from collections import defaultdict

from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.greedy import grants_in
from sledge.esp.hardware.program import Linear, Program, total
from sledge.esp.hardware.variables import Grains, Part, Place, Totals
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.verifier import part_faults

_FULL = 1000  # a capacity in its own row, which makes the solver's tolerance a relative one


class AllocationModel:
    """The MILP's variables and constraints, with a feasible allocation as its starting point."""

    def __init__(self, problem: Problem, start: Grants) -> None:
        self.problem = problem
        self.program = Program()
        self._empty = Occupancy(problem)
        self._parts: dict[tuple[str, str, frozenset[str]], list[Part]] = defaultdict(list)
        self.admitted = {r.name: self._admission(r, start.get(r.name)) for r in problem.requests}
        self.groups: list[Grains | Totals] = []
        for (cluster, type, _), parts in self._parts.items():
            variables = Grains if type in problem.device_types else Totals
            self.groups.append(variables(self.program, problem, cluster, parts))
        self._limit_resources()
        self._limit_modes()
        self._limit_pools()

    @property
    def parts(self) -> list[Part]:
        return [part for group in self.groups for part in group.parts]

    def hold_admission(self) -> None:
        """Settle who is admitted, which leaves only the question of where."""
        for part in self.parts:
            self.program.hold(part.admitted)

    def grants(self) -> Grants:
        """The allocation at the program's present point."""
        admitted = (name for name, y in self.admitted.items() if self.program.value(y))
        grants: dict[str, tuple[Grant, ...]] = dict.fromkeys(admitted, ())
        for group in self.groups:
            for name, found in group.grants():
                grants[name] += tuple(found)
        return grants

    def _admission(self, request: Request, start: tuple[Grant, ...] | None) -> Linear:
        problem = self.problem
        if start is None and self._empty.find_room(request) is None:
            return total([])
        admitted = self.program.variable(1, start is not None)
        for cluster, need in problem.needs(request).items():
            old = grants_in(problem, request.running, cluster)
            exact = not any(part_faults(problem, request, need, old))
            intact = exact and self._empty.accepts(request, old)
            part = Part(
                request, need, admitted, grants_in(problem, start or (), cluster), old, intact
            )
            # Only requests that may use the same nodes can share node totals.
            on_devices = request.type in problem.device_types
            excluded = frozenset() if on_devices else request.excluded_nodes
            self._parts[cluster, request.type, excluded].append(part)
        return admitted

    def _limit_resources(self) -> None:
        loads: dict[tuple[str, int], list[Linear]] = defaultdict(list)
        for group in self.groups:
            for node, z, load in group.loads():
                loads[node, z].append(load)
        for (node, z), terms in loads.items():
            # Whatever takes a resource that the node lacks altogether has no variable there.
            if capacity := self.problem.node[node].capacity[z]:
                self.program.require(total(terms) * (_FULL / capacity) <= _FULL * (1 + 1e-12))

    def _limit_modes(self) -> None:
        modes: dict[Place, list[Linear]] = defaultdict(list)
        for group in self.groups:
            if isinstance(group, Grains):
                for place, on in group.on.items():
                    modes[place].append(on)
        for on in modes.values():
            self.program.require(total(on) <= 1)

    def _limit_pools(self) -> None:
        requests = self.problem.requests
        for pool, size in self.problem.pools.items():
            claims = (r.claims[pool] * self.admitted[r.name] for r in requests if pool in r.claims)
            self.program.require(total(claims) <= size)
