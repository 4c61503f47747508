"""The sites of a problem, and the questions that are put to all of them."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from sledge.esp.distributed.subproblems import Names, Site, open_site, split
from sledge.esp.distributed.workers import Workers
from sledge.esp.elements import Grant, Grants
from sledge.esp.problem import Problem
from sledge.esp.time_budget import Budget


class Federation:
    """Holds no node: once a site is open, only prices and request names pass to and from it."""

    def __init__(self, problem: Problem, pins: Names, workers: Workers, budget: Budget) -> None:
        started = time.monotonic()
        views = split(problem)
        self.asked: list[Names] = [frozenset(view.request) for view in views]  # by site
        self.values = {request.name: request.value for request in problem.requests}
        self._workers = workers
        self._sites = [workers.keep(open_site, view, pins) for view in views if not budget.spent]
        self.budget = budget.leaving_time_to_deal(len(problem.nodes), time.monotonic() - started)

    def choose(self, prices: Mapping[int, Mapping[str, float]]) -> list[Names]:
        """What each of some sites would admit at its own prices."""
        budget = replace(self.budget, listener=None)
        return list(
            self._workers.map(_choose, ((self._sites[k], p, budget) for k, p in prices.items()))
        )

    def top_up(self, admitted: Names, rank: Callable[[str], float]) -> Names:
        """Add requests, the highest in `rank` first, while all of their sites have room."""
        refused = set(admitted)
        for name in sorted(self.values, key=rank, reverse=True):
            if name not in refused and not self.budget.spent:
                sites = zip(self._sites, self.asked, strict=True)
                calls = ((site, admitted & asked, name) for site, asked in sites if name in asked)
                refused.update(*self._workers.map(_refuse, calls))
                if name not in refused:
                    admitted |= {name}
        return admitted

    def grants(self, admitted: Names) -> Grants:
        if len(self._sites) < len(self.asked):  # time ran out before they were all open
            return {}
        grants: dict[str, tuple[Grant, ...]] = dict.fromkeys(sorted(admitted), ())
        calls = (
            (self._sites[k], admitted & asked)
            for k, asked in enumerate(self.asked)
            if admitted & asked
        )
        for shares in self._workers.map(_grants, calls):
            for name, found in shares.items():
                grants[name] += found
        return grants

    def worth(self, admitted: Iterable[str]) -> float:
        return sum(self.values[name] for name in sorted(admitted))


def _choose(site: Site, prices: Mapping[str, float], budget: Budget) -> Names:
    return site.choose(prices, budget)


def _refuse(site: Site, admitted: Names, candidate: str) -> Names:
    return site.refuse(admitted, candidate)


def _grants(site: Site, admitted: Names) -> Grants:
    return site.grants(admitted)
