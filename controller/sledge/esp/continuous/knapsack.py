"""Find the most valuable admission: a multidimensional knapsack whose rows are added as cuts.

The search is a breadth-first branch and bound. It decides one request at a time for a whole
frontier of partial admissions. Any dual prices on the cuts give a Lagrangian bound on each of
them, so one matrix product prunes the frontier. HiGHS finishes what this leaves unproven,
with cuts from `hull` added first.
"""

import math
import time
from collections import deque
from decimal import Decimal

import numpy as np

from sledge.esp.continuous.clusters import Choice, ClusterRegions, Cuts
from sledge.esp.continuous.region import SLACK, Floats
from sledge.esp.continuous.relaxation import Relaxation
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

_NARROW, _WIDE = 48, 16_384  # frontier widths: to find a good admission, and to prove it best
_WORK = 3e9  # a sweep costs about its width times the cube of the requests
_WORTH_PRICING = 100  # the frontier above which a linear program prunes more than it costs
_PRESOLVE = 5e-6  # seconds for each entry of a model, during which HiGHS cannot be stopped
_PRICE_LISTS = 96
_ROUNDING = 1e-13  # relative, in a bound


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    """Solve a continuous problem exactly, in time that is linear in the nodes."""
    budget.report("measuring clusters")
    started = time.monotonic()
    regions = ClusterRegions(problem, budget)
    if not regions.complete:
        return Proposal({}, float(problem.worth(problem.request)))
    cuts = Cuts(regions)
    values = regions.by_item([request.value for request in problem.requests])
    budget = budget.for_search(
        len(problem.nodes) + len(problem.requests), time.monotonic() - started
    )
    knapsack = Knapsack(values, cuts, budget)
    # The search ignores requests of zero or negligible value, so add those that still fit.
    chosen = cuts.top_up(knapsack.solve(), values, budget)
    budget.report("assigning shares", knapsack.value, knapsack.bound)
    return Proposal(regions.grants(chosen), float(f"{knapsack.bound:.14g}"), knapsack.proven)


class Knapsack:
    """The search. It may stop at any time: `best` always fits, and `bound` is always proven."""

    def __init__(self, values: Floats, cuts: Cuts, budget: TimeBudget) -> None:
        self._values = np.where(cuts.possible, np.maximum(values, 0), 0)
        self._cuts, self._budget = cuts, budget
        self._noise = _ROUNDING * float(self._values.sum())
        self._unit = _common_unit(self._values)  # a better admission is better by this at least
        self.best: Choice = np.zeros(len(values), bool)
        self.value = 0.0
        self.bound = float(self._values.sum())

    @property
    def proven(self) -> bool:
        return self.bound < self._target or self.bound <= self.value

    @property
    def _target(self) -> float:
        return self.value + max(self._unit - self._noise, self._noise)

    def solve(self, *, exactly: bool = True) -> Choice:
        """Search to the end, or if not `exactly`, only as far as a first good admission."""
        if not self._finished:
            self._offer(self._values > 0)
        if self._finished:
            return self.best
        if exactly:  # so that there is an answer even if the first LP takes all the time
            self._greedy(np.ones(len(self._cuts.rows)))
        relaxation = Relaxation(self._values, self._cuts)
        prices = self._price(relaxation, self._budget.portion(0.7))
        if affordable := int(_WORK / np.count_nonzero(self._values) ** 3):
            for width in sorted({min(affordable, w) for w in (_NARROW, _WIDE)[: 1 + exactly]}):
                if not self._finished:
                    self._sweep(relaxation, prices, width)
        else:
            self._greedy(prices)
        if exactly and not self._finished:
            self._cut_to_hulls(relaxation)
            self._branch_and_cut(relaxation)
        return self.best

    def _branch_and_cut(self, relaxation: Relaxation) -> None:
        """Run HiGHS, and run it again whenever its admission turns out to need a new cut."""
        while not self._finished and self._budget.left > _PRESOLVE * np.count_nonzero(
            self._cuts.rows
        ):
            known = len(self._cuts.rows)
            gap = max(self._unit * 0.99, self._noise / 2)
            if relaxation.whole(self.best, gap, self._budget, self._repair, self._tighten):
                self._tighten(self.value)
            elif len(self._cuts.rows) == known:
                break

    @property
    def _finished(self) -> bool:
        return self.proven or self._budget.spent

    def _offer(self, chosen: Choice) -> bool:
        """Take `chosen` as the best if it is better and fits. Return whether it fits."""
        if not self._cuts.fits(chosen):
            return False
        if (value := float(self._values @ chosen)) > self.value:
            self.best, self.value = chosen, value
            self._budget.report("searching", value, self.bound)
        return True

    def _tighten(self, bound: float) -> None:
        if bound < self.bound:
            if self._unit > self._noise:
                bound = math.floor((bound + self._noise) / self._unit + 1e-6) * self._unit
            if (bound := max(self.value, bound)) < self.bound:
                self.bound = bound
                self._budget.report("searching", self.value, bound)

    def _greedy(self, prices: Floats) -> None:
        """Offer the requests that fit, in order of their value for what they cost at `prices`."""
        costs = prices @ self._cuts.rows[: len(prices)]
        rank = self._values / np.maximum(costs, _ROUNDING)
        self._offer(self._cuts.top_up(np.zeros(len(rank), bool), rank, self._budget))

    def _solve_lp(self, relaxation: Relaxation, budget: TimeBudget) -> tuple[Floats, Floats]:
        """Tighten the bound by the LP over the known cuts. Return its optimum and its prices."""
        wanted = (self._values > 0).astype(float)
        fractions, prices = relaxation.fractional(np.zeros(len(wanted)), wanted, budget)
        profits = self._values - prices @ self._cuts.rows
        self._tighten(prices.sum() * (1 + SLACK) + np.maximum(profits, 0).sum())
        return fractions, prices

    def _price(self, relaxation: Relaxation, budget: TimeBudget) -> Floats:
        """Add cuts until the LP's optimum nearly fits, and return the LP's dual prices."""
        fractions, prices = self._solve_lp(relaxation, budget)
        while not budget.spent and not self._cuts.separate(fractions / 1.001):
            fractions, latest = self._solve_lp(relaxation, budget)
            prices = prices if budget.spent else latest
        return prices

    def _cut_to_hulls(self, relaxation: Relaxation) -> None:
        """Add cuts until the LP's optimum is a mix of whole admissions in each cluster."""
        hulls = self._cuts.hulls(self._budget.portion(0.5))
        while hulls and not self._finished:
            fractions, _ = self._solve_lp(relaxation, self._budget)
            rows = [row for hull in hulls if (row := hull.cut(fractions)) is not None]
            if not rows:
                break
            self._cuts.add(rows)

    def _sweep(self, relaxation: Relaxation, prices: Floats, width: int) -> None:
        """Decide each request in turn, keeping the `width` most promising partial admissions."""
        values, cuts = self._values, self._cuts
        costs = prices @ cuts.rows[: len(prices)]
        wanted = np.flatnonzero(values)
        open_ = (values > 0).astype(float)
        # Each price list is held as what every request earns under it, and what the cuts cost.
        lists = deque([(values - costs, prices.sum() * (1 + SLACK))], _PRICE_LISTS)
        frontier, bounds, abandoned = np.zeros((1, len(values))), np.array([self.bound]), 0.0
        for r in wanted[np.argsort(costs[wanted] / values[wanted], kind="stable")]:
            if not len(frontier) or self._budget.spent:
                abandoned = bounds.max(initial=abandoned)
                break
            open_[r] = 0
            frontier = np.vstack([self._extend(frontier, r), frontier])
            bounds = _bounds(frontier, open_, list(lists))
            frontier, bounds = frontier[bounds >= self._target], bounds[bounds >= self._target]
            if len(frontier) > _WORTH_PRICING:
                for partial in frontier[[int(bounds.argmax()), len(frontier) // 2]]:
                    _, prices = relaxation.fractional(partial, partial + open_, self._budget)
                    lists.append((values - prices @ cuts.rows, prices.sum() * (1 + SLACK)))
                    bounds = np.minimum(bounds, _bounds(frontier, open_, [lists[-1]]))
            if len(frontier) > width:
                ranked = np.argsort(-bounds, kind="stable")
                abandoned = max(abandoned, bounds[ranked[width]])
                frontier, bounds = frontier[ranked[:width]], bounds[ranked[:width]]
        self._tighten(abandoned)

    def _extend(self, frontier: Floats, request: int) -> Floats:
        """Those partial admissions that can also take `request`, with it taken."""
        rows = self._cuts.rows[self._cuts.rows[:, request] > 0]
        taking: Floats = frontier[(frontier @ rows.T <= 1 + SLACK - rows[:, request]).all(axis=1)]
        taking[:, request] = 1
        while len(taking) and (worth := taking @ self._values).max() > self.value + self._noise / 4:
            if self._offer(taking[worth.argmax()] > 0):
                break
            taking = np.delete(taking, worth.argmax(), axis=0)
            taking = taking[(taking @ self._cuts.rows.T <= 1 + SLACK).all(axis=1)]
        return taking

    def _repair(self, chosen: Choice) -> bool:
        """Return whether `chosen` fits. If it does not, offer as much of it as does."""
        if self._offer(chosen):
            return True
        self._cuts.exclude(chosen)
        chosen = chosen.copy()
        while not self._offer(chosen) and not self._budget.spent:
            rows = self._cuts.rows
            strain = rows[(rows @ chosen).argmax()] * chosen
            chosen[np.argmax(strain / np.where(chosen, self._values, 1))] = False
        self._offer(self._cuts.top_up(chosen, self._values, self._budget))
        return False


def _bounds(frontier: Floats, open_: Floats, lists: list[tuple[Floats, float]]) -> Floats:
    profits = np.array([profit for profit, _ in lists])
    rest = np.array([cost for _, cost in lists]) + np.maximum(profits, 0) @ open_
    return np.asarray((profits @ frontier.T + rest[:, None]).min(axis=0))


def _common_unit(values: Floats) -> float:
    decimals = [Decimal(str(value)).normalize() for value in set(values.tolist()) if value]
    exponent = min((int(number.as_tuple().exponent) for number in decimals), default=0)
    return math.gcd(*(int(number.scaleb(-exponent)) for number in decimals)) * 10.0**exponent
