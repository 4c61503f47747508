"""One cluster as a party to a decision. It knows its own nodes, and answers in request names.

Every answer depends on the question alone, so a site can be rebuilt anywhere at any time.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from sledge.esp.continuous.clusters import Choice, Fleet, Limits
from sledge.esp.continuous.knapsack import Knapsack
from sledge.esp.elements import Grants
from sledge.esp.exact import has_regions
from sledge.esp.occupancy import Ledger
from sledge.esp.problem import Problem
from sledge.esp.time_budget import Budget

Names = frozenset[str]


class Site(Protocol):
    def choose(self, prices: Mapping[str, float], budget: Budget) -> Names:
        """The pins, and with them the requests that fit and fetch the most."""

    def refuse(self, admitted: Names, candidate: str) -> Names:
        """`candidate` if it does not fit beside `admitted`, with others that plainly do not."""

    def grants(self, admitted: Names) -> Grants:
        """Shares for an admission that this site has accepted, or for any part of one."""


def split(problem: Problem) -> list[Problem]:
    """What each party knows. The keeper of the pools is one more, with no nodes."""
    askers: dict[str, list[str]] = {}
    for request in problem.requests:
        for cluster in problem.needs(request):
            askers.setdefault(cluster, []).append(request.name)
    views = [problem.within(cluster, names) for cluster, names in askers.items()]
    if claimants := tuple(replace(r, demand={}) for r in problem.requests if r.claims):
        views.append(replace(problem, nodes=(), requests=claimants))
    return views


def open_site(view: Problem, pins: Names) -> Site:
    pins &= view.request.keys()
    return _Continuous(view) if has_regions(view) and not pins else _Hardware(view, frozenset(pins))


class _Continuous:
    def __init__(self, view: Problem) -> None:
        self._names = list(view.request)
        self._fleet = Fleet(view, Budget())
        self._limits = Limits(self._fleet)
        # What one search learns spares every later one, and none of those may add to it.
        values = np.array([request.value for request in view.requests], float)
        Knapsack(values, self._limits, Budget()).solve(exactly=False)

    def _choice(self, names: Collection[str]) -> Choice:
        return np.array([name in names for name in self._names])

    def choose(self, prices: Mapping[str, float], budget: Budget) -> Names:
        values = np.array([prices.get(name, 0) for name in self._names], float)
        chosen = Knapsack(values, self._limits.fork(), budget).solve(exactly=False)
        return frozenset(self._names[r] for r in np.flatnonzero(chosen))

    def refuse(self, admitted: Names, candidate: str) -> Names:
        limits = self._limits.fork()
        fits = limits.allow(self._choice(admitted | {candidate}))
        refused = np.flatnonzero(~limits.may_add(self._choice(admitted)))
        names = frozenset(self._names[r] for r in refused)
        return names - {candidate} if fits else names | {candidate}

    def grants(self, admitted: Names) -> Grants:
        return self._fleet.grants(self._choice(admitted))


class _Hardware:
    def __init__(self, view: Problem, pins: Names) -> None:
        self._view, self._pins = view, pins

    def choose(self, prices: Mapping[str, float], budget: Budget) -> Names:
        return frozenset(self._best(prices, budget))

    def refuse(self, admitted: Names, candidate: str) -> Names:
        ledger = Ledger(self._view, self.grants(admitted))
        others = (r for r in self._view.requests if r.name not in admitted)
        return frozenset(r.name for r in others if ledger.find_room(r) is None)

    def grants(self, admitted: Names) -> Grants:
        return self._best(dict.fromkeys(admitted, 1), Budget())

    def _best(self, prices: Mapping[str, float], budget: Budget) -> Grants:
        from sledge.esp.hardware.optimise import most_valuable

        top = max(prices.values(), default=0)
        # Three digits are plenty for a price, and more would cost a further solve.
        wanted = (
            replace(request, value=max(1, round(999 * price / top)) if price > 0 else 0)
            for request in self._view.requests
            if (price := prices.get(request.name, 0)) > 0 or request.name in self._pins
        )
        return most_valuable(replace(self._view, requests=tuple(wanted)), self._pins, budget)
