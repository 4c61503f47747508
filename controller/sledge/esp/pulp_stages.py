"""Solve the PuLP formulation for one objective after another, and read the grants from it.

The objectives and their order are those of the native solver, so both treat what runs alike.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pulp
from pulp import LpBinary, LpInteger, lpSum

from sledge.errors import SledgeError
from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.formulation import Formulation, Linear
from sledge.esp.greedy import keep_valid
from sledge.esp.hardware.objectives import Objective, by_priority, count_of, losses_of, pins_lost
from sledge.esp.hardware.optimise import greedy_with_pins, rearrange
from sledge.esp.hardware.parts import Part, parts_by_cluster
from sledge.esp.hardware.priorities import uphold_priorities
from sledge.esp.occupancy import Place, grant_of, list_grains
from sledge.esp.problem import TOLERANCE, Problem, multiple
from sledge.esp.pulp_solver import PulpSolver
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import faults

_LARGEST_COST = 1e6  # larger ones are scaled down, since solvers' tolerances are absolute
_LAST_COST_SECONDS = 10  # for each of the last objectives, which are bin packing and slow to prove
_TIDYING_SECONDS = 1  # for tidying a placement over time, once one is found that fits


class _InfeasibleError(SledgeError):
    """The MILP has no solution. Only a constraint that forces an admission can cause that."""


def optimise(problem: Problem, solver: PulpSolver, budget: TimeBudget) -> Proposal:
    """The solver's answer. If that is not proven, the better of it and a greedy admission."""
    budget.report(f"admitting on {solver.name}")
    stages, searching = Stages(Formulation(problem), solver), budget.portion(0.9)
    objectives = _admission_objectives(problem)
    proven = all(stages.minimise_loss(each, searching) for each in objectives)
    settled = proven and stages.place(searching)
    grants = keep_valid(problem, stages.grants).grants
    if settled and len(grants) == len(stages.grants):
        return Proposal(grants, proven=True)

    lost = partial(losses_of, problem, objectives)
    best = min(greedy_with_pins(problem, budget), grants, key=lost)
    best = uphold_priorities(problem, best, budget)
    if any(request.running for request in problem.requests):
        best = rearrange(problem, best, budget)
    return Proposal(best, proven=proven and lost(best) <= lost(stages.grants))


def last_stage(problem: Problem) -> pulp.LpProblem:
    """The MILP that maximises value, with the pins and the higher priorities held at their best."""
    stages = Stages(Formulation(problem), PulpSolver.find("highs"))
    for objective in _admission_objectives(problem)[:-2]:  # the lowest's value and evictions
        stages.minimise_loss(objective, TimeBudget())
    stages.model.lp.sense = pulp.LpMaximize
    stages.model.lp.setObjective(stages.model.value)
    return stages.model.lp


def place_all(
    problem: Problem, moments: Sequence[Sequence[Request]], budget: TimeBudget
) -> Grants | None:
    """Grants for every request that fit at each moment, or None. A TimeoutError if unknown."""
    stages = Stages(Formulation(problem, moments), PulpSolver.find("highs"))
    for name, admitted in stages.model.y.items():
        stages.model.require(admitted == 1, "admitted", name)
    try:
        stages.minimise_loss(count_of(problem.request), budget)
    except _InfeasibleError:
        return None
    if (first := stages.grants).keys() != problem.request.keys():
        raise TimeoutError
    stages.place(budget.at_most(_TIDYING_SECONDS))
    for grants in stages.grants, first:
        if stages.fit(grants):
            return grants
    return None  # they fit only within the solver's tolerance


def _admission_objectives(problem: Problem) -> list[Objective]:
    return [*pins_lost(problem), *(objective for objective, _ in by_priority(problem))]


class Stages:
    """A formulation whose costs are minimised in turn. `grants` is the latest answer."""

    def __init__(self, model: Formulation, solver: PulpSolver) -> None:
        self.model, self._problem, self._solver = model, model.problem, solver
        self.model.lp.sense = pulp.LpMinimize
        self.grants: Grants = {}
        self._parts = [part for parts in parts_by_cluster(model.problem).values() for part in parts]
        self._kept = {part: self._keeps(part) for part in self._parts if part.intact}

    def minimise_loss(self, objective: Objective, budget: TimeBudget) -> bool:
        scale = max(1, max(objective.values(), default=0) / _LARGEST_COST)
        moved = {p.key: self._moved(p) for p in self._parts if p.homes and p.key in objective}
        return self._minimise(self.model.loss(objective, moved) * (1 / scale), budget)

    def place(self, budget: TimeBudget) -> bool:
        """Meet the objectives of a placement. Return whether the fewest are proven disturbed."""
        disturbed = lpSum(self.model.y[p.request.name] - kept for p, kept in self._kept.items())
        if not self._minimise(disturbed, budget):
            return False
        for cost in self._last_costs():
            if not self._minimise(cost, budget.at_most(_LAST_COST_SECONDS)):
                break
        return True

    def _last_costs(self) -> Iterator[Linear]:
        """Moves, the requests of no value that are left out, splits and waste."""
        yield lpSum(self._moves())
        yield self.model.loss(count_of(r.name for r in self._problem.requests if not r.value), {})
        if not self._problem.continuous:  # the paper's own problem does not mind splits
            yield lpSum(self._splits())
            yield lpSum(self.model.excess.values())

    def _minimise(self, cost: Linear, budget: TimeBudget) -> bool:
        """Bring down a cost that is never negative, and hold it. Return whether that is proven."""
        lp = self.model.lp
        if not any(cost.values()):
            return True
        if pulp.value(cost) != 0:  # the latest answer may have it at 0 already
            lp.setObjective(cost)
            outcome = self._solver.run(lp, budget)
            if outcome == "infeasible" and not self.grants:
                raise _InfeasibleError("No admission meets the constraints of the formulation.")
            if outcome in ("optimal", "feasible"):
                self._take_answer(outcome == "optimal")
            if outcome != "optimal":
                return False
        reached = math.ceil(pulp.value(cost) * 1e6) / 1e6  # a scaled cost has rounding errors
        self.model.require(cost <= reached, "hold_earlier_objective")
        return True

    def _keeps(self, part: Part) -> Linear:
        """A variable that can be 1 only if an intact part stays as it runs."""
        model, request = self.model, part.request
        if request.fixed:
            return model.y[request.name]
        kept = model.variable(LpBinary, "kept", *part.key)
        model.keep(request, part.old, kept)
        return kept

    def _moved(self, part: Part) -> Linear:
        """An expression that is 1 if a steady part is admitted and `Part.moved`."""
        model, request = self.model, part.request
        admitted = model.y[request.name]
        if part.intact:
            return admitted - self._kept[part]
        moved = model.variable(LpBinary, "moved", *part.key)
        for node in model.servers(request, part.cluster):
            share, had = model.sigma[request.name, node.name], part.homes.get(node.name, 0)
            if part.outgrows_homes:
                unmoved = share >= had * (admitted - moved)
            else:
                unmoved = share <= had + model.largest_share(request, node) * moved
            model.require(unmoved, "moved", request.name, node.name)
        return moved

    def _moves(self) -> Iterator[Linear]:
        """The places that each running part starts on, or leaves without shrinking."""
        for part in self._parts:
            if part.old:
                homes = [(grant.node, grant.device) for grant in part.old]
                places, admitted = self._places(part), self.model.y[part.request.name]
                yield from (used for place, used in places.items() if place not in homes)
                yield from (admitted - places.get(home, 0) for home in homes if not part.shrinks)

    def _splits(self) -> Iterator[Linear]:
        for part in self._parts:
            yield lpSum(self._places(part).values()) - self.model.y[part.request.name]

    def _places(self, part: Part) -> dict[Place, Linear]:
        """For each node or radio that may serve `part`, whether it does."""
        model, request = self.model, part.request
        nodes = model.servers(request, part.cluster)
        if request.type not in self._problem.device_types:
            return {(node.name, None): model.uses(request, node) for node in nodes}
        radios = ((node.name, radio) for node in nodes for radio in node.modes(request.type))
        return {place: model.seats[request.name, *place] for place in radios}

    def _take_answer(self, proven: bool) -> None:
        self.model.lp.roundSolution()
        grants = self._read_grants()
        if not self.fit(grants) and self._refine_shares():
            grants = self._read_grants()
        # A solver that is stopped may hand back a point that breaks what is held.
        if proven or not self.grants or self.model.lp.valid(1e-4):
            self.grants = grants

    def fit(self, grants: Grants) -> bool:
        """Whether the verifier accepts `grants`, at each of the model's moments."""
        return not any(
            any(faults(replace(self._problem, requests=tuple(present)), own))
            for present in self.model.moments
            if (own := {r.name: grants[r.name] for r in present if r.name in grants})
        )

    def _refine_shares(self) -> bool:
        """Have HiGHS work out the shares again, with every whole variable fixed.

        Some solvers, such as CBC, print only eight digits, which is too few for the verifier.
        """
        lp = self.model.lp
        whole = [
            (x, x.lowBound, x.upBound, x.value()) for x in lp.variables() if x.cat == LpInteger
        ]
        for x, _, _, value in whole:
            x.bounds(round(value or 0), round(value or 0))
        refined = PulpSolver.find("highs").run(lp, TimeBudget()) == "optimal"
        for x, lower, upper, value in whole:
            x.bounds(lower, upper)
            x.varValue = value
        return refined

    def _read_grants(self) -> Grants:
        grants: dict[str, tuple[Grant, ...]] = {n: () for n, y in self.model.y.items() if _whole(y)}
        for part in self._parts:
            if part.request.name in grants:
                stays = part in self._kept and _whole(self._kept[part])
                grants[part.request.name] += part.old if stays else self._read_part(part)
        return grants

    def _read_part(self, part: Part) -> tuple[Grant, ...]:
        model, request = self.model, part.request
        step, grants = self._problem.step(request.type), []
        for node in model.servers(request, part.cluster):
            key = request.name, node.name
            if request.type in self._problem.device_types:
                for radio in node.modes(request.type):
                    counts = ((size, _whole(x)) for size, x in model.grains[*key, radio].items())
                    grants.append(grant_of(node.name, radio, list_grains(counts)))
            elif step:
                grants.append(Grant(node.name, multiple(_whole(model.steps[key]), step)))
            else:
                grants.append(Grant(node.name, float(f"{model.sigma[key].value() or 0:.13g}")))
        return tuple(grant for grant in grants if grant.amount > part.need * TOLERANCE / 100)


def _whole(variable: Linear) -> int:
    return round(variable.value() or 0)
