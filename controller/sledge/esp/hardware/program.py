"""A mixed-integer program whose objectives are met one after another, on PuLP and HiGHS."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import highspy
import pulp  # type: ignore[import-untyped, unused-ignore]

from sledge.esp.highs import run, start_from
from sledge.esp.time_budget import TimeBudget

Linear: TypeAlias = Any  # a PuLP variable or expression, whose classes differ between 3 and 4

_EXACT = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.5,  # every objective is a whole number
    # At the default of 1e-6, a request for a million steps could be one short.
    "mip_feasibility_tolerance": 1e-9,
}
# Each of these costs more than the whole search on a testbed, so they wait until a search is long.
_PLAIN = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_find_analytic_centre": False,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
}
_PLAIN_BRANCHES = 1000
_BASE = 10_000  # weights up to this are told apart exactly, well within the tolerances


class Program:
    """A MILP with a feasible point. Each new variable is given its value at that point."""

    def __init__(self) -> None:
        self._lp = pulp.LpProblem("esp", pulp.LpMinimize)
        self._point: dict[str, float] = {}

    def variable(self, upper: float, start: float, *, whole: bool = True) -> Linear:
        name = f"x{len(self._point):07}"
        self._point[name] = float(start)
        return self._lp.add_variable(name, 0, upper, "Integer" if whole else "Continuous")

    def require(self, constraint: Linear) -> None:
        if constraint.keys():
            self._lp += constraint

    def hold(self, variable: Linear) -> None:
        """Fix `variable` at its present value."""
        variable.lowBound = variable.upBound = self._point[variable.name]

    def least(self, linear: Linear) -> float:
        """A floor on `linear` from the bounds of its variables alone."""
        terms = (min(factor * v.lowBound, factor * v.upBound) for v, factor in linear.items())
        return math.fsum([linear.constant, *terms])

    def value(self, linear: Linear) -> float:
        if isinstance(linear, pulp.LpVariable):
            return self._point[linear.name]
        if isinstance(linear, int | float):
            return linear
        terms = (factor * self._point[variable.name] for variable, factor in linear.items())
        return math.fsum([linear.constant, *terms])

    def minimise(self, cost: Linear, budget: TimeBudget, *, branches: int | None = None) -> int:
        """Bring down a whole, non-negative `cost` and hold it there. Return a proven floor."""
        floor = self._search(cost, budget, branches)
        self.require(cost <= round(self.value(cost)))
        return floor

    def minimise_exactly(
        self, terms: Sequence[tuple[Decimal, Linear]], budget: TimeBudget
    ) -> Decimal:
        """`minimise` a weighted sum of 0-1 terms, however far apart the weights are.

        No solver tells 1e12 from 1e12 + 1e-3, so the weights are taken four digits at a time.
        Lower digits can still outweigh a small loss in the higher ones: that loss is carried over.
        """
        unit = Decimal(1).scaleb(min(int(weight.as_tuple().exponent) for weight, _ in terms))
        weights = [int(weight / unit) for weight, _ in terms]
        divisor = math.gcd(*weights) or 1
        weights = [weight // divisor for weight in weights]
        place = 1
        while max(weights) >= place * _BASE:
            place *= _BASE
        settled, carry = 0, total([])
        while True:
            digits = (w // place % _BASE * x for w, (_, x) in zip(weights, terms, strict=True))
            cost = total([_BASE * carry, *digits])
            if place == 1:
                return (settled + self.minimise(cost, budget)) * divisor * unit
            floor = self._search(cost, budget)
            settled += floor * place
            reached = sum(
                w * round(self.value(x)) for w, (_, x) in zip(weights, terms, strict=True)
            )
            carry = self.variable((reached - settled) // place, round(self.value(cost)) - floor)
            self.require(cost == floor + carry)
            place //= _BASE

    def _search(self, cost: Linear, budget: TimeBudget, branches: int | None = None) -> int:
        floor = max(0, round(self.least(cost)))
        attempts = [(_PLAIN, branches)] if branches else [(_PLAIN, _PLAIN_BRANCHES), ({}, None)]
        for options, most in attempts:
            reached = round(self.value(cost))
            if reached == floor or budget.spent:
                break
            self._lp.setObjective(cost - cost.constant)
            solver = _Highs(self._point, budget, most, options)
            self._lp.solve(solver)
            before, self._point = self._point, self._point | solver.found
            if round(self.value(cost)) >= reached:
                self._point = before
            proven = min(max(floor, solver.floor + cost.constant), round(self.value(cost)))
            floor = math.ceil(float(proven) - 1e-3)
        return floor


class _Highs(pulp.HiGHS):  # type: ignore[misc, unused-ignore]
    """Adds what PuLP 3 and 4 do not both offer: a warm start, an interrupt and the bound."""

    def __init__(
        self,
        start: dict[str, float],
        budget: TimeBudget,
        branches: int | None,
        options: dict[str, int],
    ) -> None:
        super().__init__(msg=False, **_EXACT, **options)
        self.start, self.budget, self.branches = start, budget, branches
        self.found: dict[str, float] = {}
        self.floor = -math.inf

    def callSolver(self, lp: Any, **_: Any) -> None:  # noqa: N802
        highs, variables = lp.solverModel, lp.variables()
        start_from(highs, [self.start.get(variable.name, 0) for variable in variables])
        run(highs, self.budget, self.branches)
        info = highs.getInfo()
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self.floor = info.mip_dual_bound
            for variable, x in zip(variables, highs.getSolution().col_value, strict=True):
                self.found[variable.name] = round(x) if variable.cat == "Integer" else x


def total(terms: Iterable[Linear]) -> Linear:
    return pulp.lpSum(terms)
