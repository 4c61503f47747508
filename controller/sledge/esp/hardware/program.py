"""A mixed-integer program whose objectives are met one after another, solved by HiGHS."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import highspy
import numpy as np

from sledge.esp.highs import run, start_from
from sledge.esp.time_budget import TimeBudget

Variable = int  # its column
Terms = list[tuple[float, Variable]]  # a linear expression, as (factor, variable) pairs

_EXACT: dict[str, object] = {
    "output_flag": False,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.99,  # every objective is a whole number
    # At the default of 1e-6, a request for a million steps could be one short.
    "mip_feasibility_tolerance": 1e-9,
}
# Most admissions are proven at the root, by the RENS heuristic and a restart. What is turned off
# here costs more than that whole search, so it waits until a search has proved to be long.
_QUICK: dict[str, object] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_pool_soft_limit": 1,
    "mip_pscost_minreliable": 0,
}
_QUICK_WORK = 300_000  # branches times variables, after which a search counts as long
# Keeping cuts slows a short search by a third, and shortens a long one several times over.
_WITH_CUTS = _QUICK | {"mip_pool_soft_limit": 200, "mip_max_nodes": 5000}
_GUIDE_WEIGHT = 2
_LARGEST_GUIDE = 100_000  # a factor beyond this would drown the cost that it guides to
LARGEST_WEIGHT = 10_000  # weights up to this are told apart exactly, well within the tolerances


class Program:
    """A MILP with a feasible point. Each new variable is given its value at that point."""

    def __init__(self) -> None:
        self._point: list[float] = []
        self._upper: list[float] = []
        self._whole: list[bool] = []
        self._rows: list[tuple[float, float, Mapping[Variable, float]]] = []
        self._guide: Terms = []  # a weighted sum of the costs that are held, and its range
        self._guide_least = self._guide_most = 0

    def variable(self, upper: float, start: float, *, whole: bool = True) -> Variable:
        """A new variable from 0 to `upper`."""
        self._point.append(float(start))
        self._upper.append(upper)
        self._whole.append(whole)
        return len(self._point) - 1

    def require(self, terms: Terms, *, at_most: float = 0, at_least: float = -math.inf) -> None:
        self._rows.append((at_least, at_most, _collect(terms)))

    def most(self, terms: Terms) -> float:
        """The largest that a sum with no negative factors can be."""
        return math.fsum([factor * self._upper[variable] for factor, variable in terms])

    def value(self, variable: Variable) -> float:
        return self._point[variable]

    def total(self, terms: Terms) -> float:
        return math.fsum([factor * self._point[variable] for factor, variable in terms])

    def minimise(self, cost: Terms, least: int, budget: TimeBudget) -> int:
        """Bring down a whole `cost`, known to be `least` or more, and hold it there.

        Return a proven lower bound.

        The costs that are held already are added to the objective. They are constant, but steer
        HiGHS to the few points that meet them, which makes the search several times quicker.
        """
        if not cost:
            return 0
        if any(abs(factor) > _LARGEST_GUIDE for factor, _ in self._guide):
            self._guide, self._guide_least, self._guide_most = [], 0, 0
        guided, bound = [*self._guide, *cost], least
        if round(self.total(cost)) > least:
            found = self._search(guided, self._guide_least + least, budget)
            bound = max(least, found - self._guide_most)
        reached = round(self.total(cost))
        self.require(cost, at_most=reached)
        self._guide = guided
        self._guide_least += bound
        self._guide_most += reached
        self._scale_guide(_GUIDE_WEIGHT)
        return bound

    def _scale_guide(self, weight: int) -> None:
        self._guide = [(weight * factor, variable) for factor, variable in self._guide]
        self._guide_least *= weight
        self._guide_most *= weight

    def minimise_counts(
        self, wanted: Collection[Variable], second: Terms, most: int, budget: TimeBudget
    ) -> tuple[int, int]:
        """`minimise` how many of the 0-1 variables are 0, and then a `second` count up to `most`.

        One search does both, which is quicker than two. Return a bound on each, of which the second
        holds where the first is reached.
        """
        weight = most + 1
        if wanted:  # the guide grows with the cost, as far as it may
            largest = max((abs(factor) for factor, _ in self._guide), default=0) or 1
            self._scale_guide(max(1, min(weight, int(_LARGEST_GUIDE // largest))))
        all_lost = weight * len(wanted)
        cost = [*((-weight, variable) for variable in wanted), *second]
        return divmod(all_lost + self.minimise(cost, -all_lost, budget), weight)

    def minimise_loss(self, weights: Mapping[Variable, int], budget: TimeBudget) -> int:
        """`minimise` the total weight of the 0-1 variables that are 0, at any magnitudes.

        No solver tells 1e15 from 1e15 + 1, so the weights are taken four digits at a time.
        Lower digits can still outweigh a small loss in the higher ones: that loss is carried over.
        """
        place = 1
        while max(weights.values(), default=0) >= place * LARGEST_WEIGHT:
            place *= LARGEST_WEIGHT
        settled = 0
        carried: Terms = []
        while True:
            digits = {
                variable: weight // place % LARGEST_WEIGHT for variable, weight in weights.items()
            }
            # The loss in these digits is `most` plus `cost`.
            most = sum(digits.values())
            cost = [*carried, *((-digit, variable) for variable, digit in digits.items())]
            if place == 1:
                return settled + most + self.minimise(cost, -most, budget)
            bound = self._search(cost, -most, budget)
            settled += (most + bound) * place
            reached = sum(weight for v, weight in weights.items() if not self._point[v])
            carry = self.variable((reached - settled) // place, round(self.total(cost)) - bound)
            self.require([*cost, (-1, carry)], at_least=bound, at_most=bound)
            carried, place = [(LARGEST_WEIGHT, carry)], place // LARGEST_WEIGHT

    def _search(self, cost: Terms, bound: int, budget: TimeBudget) -> int:
        """Move to the point of least `cost` that is found, and return the improved `bound`."""
        quick = _QUICK | {"mip_max_nodes": 1 + _QUICK_WORK // max(1, len(self._point))}
        if self._guide:  # few points are left, and presolving costs more than searching them
            quick["presolve"] = "off"
        for options in quick, _WITH_CUTS, {}:
            reached = round(self.total(cost))
            if reached <= bound or budget.spent:
                break
            highs = self._highs(cost, _EXACT | options)
            start_from(highs, self._point)
            run(highs, budget, "proving")
            info = highs.getInfo()
            if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
                if round(info.objective_function_value) < reached:
                    found = zip(highs.getSolution().col_value, self._whole, strict=True)
                    self._point = [round(x) if whole else x for x, whole in found]
                proven = min(max(bound, info.mip_dual_bound), round(self.total(cost)))
                bound = math.ceil(proven - 1e-3)
        return bound

    def _highs(self, cost: Terms, options: Mapping[str, object]) -> Any:
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in options.items():
            highs.setOptionValue(option, value)
        count, costs = len(self._point), _collect(cost)
        highs.addVars(count, np.zeros(count), np.array(self._upper, float))
        highs.changeColsIntegrality(count, np.arange(count), np.array(self._whole, np.uint8))
        highs.changeColsCost(len(costs), list(costs), list(costs.values()))
        lower, upper, rows = zip(*self._rows, strict=True) if self._rows else ((), (), ())
        starts = np.cumsum([0, *map(len, rows)])
        columns = [column for row in rows for column in row]
        factors = [factor for row in rows for factor in row.values()]
        highs.addRows(len(rows), lower, upper, len(columns), starts[:-1], columns, factors)
        return highs


def _collect(terms: Iterable[tuple[float, Variable]]) -> Mapping[Variable, float]:
    factors: dict[Variable, float] = defaultdict(float)
    for factor, variable in terms:
        if factor:
            factors[variable] += factor
    return factors
