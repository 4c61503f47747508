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
from sledge.esp.greedy import admit, room_for
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

Names = frozenset[str]


class Subproblem(Protocol):
    """The questions that the coordinator can put to one cluster."""

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        """The pins, and with them the requests that fit and have the highest total price."""

    def try_adding(self, admitted: Names, joining: Names) -> tuple[bool, Names]:
        """Whether `joining` fit with `admitted`, and the requests that plainly would not."""

    def grants(self, admitted: Names) -> Grants:
        """Shares for an admission that this subproblem has accepted, or for any part of one."""


def split(problem: Problem) -> list[Problem]:
    """One problem for each cluster, and one without nodes that enforces the pools."""
    askers: dict[str, list[str]] = {}
    for request in problem.requests:
        for cluster in problem.needs(request):
            askers.setdefault(cluster, []).append(request.name)
    views = [problem.within(cluster, names) for cluster, names in askers.items()]
    if claimants := tuple(
        replace(r, demand={}, running=(), beside=None) for r in problem.requests if r.claims
    ):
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
        values = self._regions.by_item([request.value for request in view.requests])
        Knapsack(values, self._cuts, TimeBudget()).solve(exactly=False)

    def _choice(self, names: Collection[str]) -> Choice:
        return self._regions.by_item([name in names for name in self._names]) > 0

    def _named(self, choice: Choice) -> Names:
        return frozenset(self._names[r] for r in np.flatnonzero(choice[self._regions.items]))

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        values = self._regions.by_item([prices.get(name, 0) for name in self._names])
        return self._named(Knapsack(values, self._cuts.fork(), budget).solve(exactly=False))

    def try_adding(self, admitted: Names, joining: Names) -> tuple[bool, Names]:
        cuts = self._cuts.fork()
        fits = cuts.fits(self._choice(admitted | joining))
        hopeless = self._named(~cuts.may_add(self._choice(admitted)))
        return fits, hopeless - joining if fits else hopeless

    def grants(self, admitted: Names) -> Grants:
        return self._regions.grants(self._choice(admitted))


class _Hardware:
    def __init__(self, view: Problem, pins: Names) -> None:
        self._view, self._pins = view, pins

    def choose(self, prices: Mapping[str, float], budget: TimeBudget) -> Names:
        return frozenset(self._best(prices, budget))

    def try_adding(self, admitted: Names, joining: Names) -> tuple[bool, Names]:
        occupancy = Occupancy(self._view, self.grants(admitted))
        others = (r for r in self._view.requests if r.name not in admitted)
        hopeless = frozenset(r.name for r in others if room_for(occupancy, r) is None)
        # Followers go first, since each brings its leader along to nodes that suit them both.
        order = sorted(joining, key=lambda name: (-len(self._view.ties.leaders(name)), name))
        return all(admit(occupancy, self._view.request[name]) for name in order), hopeless

    def grants(self, admitted: Names) -> Grants:
        return self._best(dict.fromkeys(admitted, 1), TimeBudget())

    def _best(self, prices: Mapping[str, float], budget: TimeBudget) -> Grants:
        from sledge.esp.hardware.optimise import most_valuable

        top = max(prices.values(), default=0)
        # Three digits are plenty for a price, and more would cost a further solve.
        values = {name: max(1, round(999 * p / top)) for name, p in prices.items() if p > 0}
        asked = [name for name in self._view.request if name in values or name in self._pins]
        view = self._view.only(set(self._view.ties.required(asked)))
        wanted = tuple(replace(r, value=values.get(r.name, 0)) for r in view.requests)
        return most_valuable(replace(view, requests=wanted), self._pins, budget)
