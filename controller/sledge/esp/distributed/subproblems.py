"""One cluster's part of a problem, which knows only that cluster's nodes.

Every answer depends on its arguments alone, so Dask can rebuild a subproblem on any worker.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from sledge.esp.continuous.clusters import Choice, ClusterRegions, Cuts
from sledge.esp.continuous.knapsack import Knapsack
from sledge.esp.elements import Grants
from sledge.esp.exact import has_regions
from sledge.esp.greedy import room_for
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

Names = frozenset[str]


class Subproblem(Protocol):
    """The questions that the coordinator can put to one cluster."""

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        """The pins, and with them the requests that fit and have the highest total price."""

    def refuse(self, admitted: Names, candidate: str) -> Names:
        """`candidate` if it does not fit beside `admitted`, with others that plainly do not."""

    def grants(self, admitted: Names) -> Grants:
        """Shares for an admission that this subproblem has accepted, or for any part of one."""


def split(problem: Problem) -> list[Problem]:
    """One problem for each cluster, and one without nodes that enforces the pools."""
    askers: dict[str, list[str]] = {}
    for request in problem.requests:
        for cluster in problem.needs(request):
            askers.setdefault(cluster, []).append(request.name)
    views = [problem.within(cluster, names) for cluster, names in askers.items()]
    if claimants := tuple(replace(r, demand={}, running=()) for r in problem.requests if r.claims):
        views.append(replace(problem, nodes=(), requests=claimants))
    return views


def build_subproblem(view: Problem, pins: Names) -> Subproblem:
    pins &= view.request.keys()
    return _Continuous(view) if has_regions(view) and not pins else _Hardware(view, frozenset(pins))


class _Continuous:
    def __init__(self, view: Problem) -> None:
        self._names = list(view.request)
        self._regions = ClusterRegions(view, TimeBudget())
        self._cuts = Cuts(self._regions)
        # Find cuts once. Later searches work on copies, so that no answer depends on their order.
        values = np.array([request.value for request in view.requests], float)
        Knapsack(values, self._cuts, TimeBudget()).solve(exactly=False)

    def _choice(self, names: Collection[str]) -> Choice:
        return np.array([name in names for name in self._names])

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        values = np.array([prices.get(name, 0) for name in self._names], float)
        chosen = Knapsack(values, self._cuts.fork(), budget).solve(exactly=False)
        return frozenset(self._names[r] for r in np.flatnonzero(chosen))

    def refuse(self, admitted: Names, candidate: str) -> Names:
        cuts = self._cuts.fork()
        fits = cuts.fits(self._choice(admitted | {candidate}))
        refused = np.flatnonzero(~cuts.may_add(self._choice(admitted)))
        names = frozenset(self._names[r] for r in refused)
        return names - {candidate} if fits else names | {candidate}

    def grants(self, admitted: Names) -> Grants:
        return self._regions.grants(self._choice(admitted))


class _Hardware:
    def __init__(self, view: Problem, pins: Names) -> None:
        self._view, self._pins = view, pins

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        return frozenset(self._best(prices, budget))

    def refuse(self, admitted: Names, candidate: str) -> Names:
        occupancy = Occupancy(self._view, self.grants(admitted))
        others = (r for r in self._view.requests if r.name not in admitted)
        return frozenset(r.name for r in others if room_for(occupancy, r) is None)

    def grants(self, admitted: Names) -> Grants:
        return self._best(dict.fromkeys(admitted, 1), TimeBudget())

    def _best(self, prices: Mapping[str, float], budget: TimeBudget) -> Grants:
        from sledge.esp.hardware.optimise import most_valuable

        top = max(prices.values(), default=0)
        # Three digits are plenty for a price, and more would cost a further solve.
        wanted = (
            replace(request, value=max(1, round(999 * price / top)) if price > 0 else 0)
            for request in self._view.requests
            if (price := prices.get(request.name, 0)) > 0 or request.name in self._pins
        )
        return most_valuable(replace(self._view, requests=tuple(wanted)), self._pins, budget)
