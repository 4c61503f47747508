"""The coordinator, which puts questions to every cluster's subproblem and joins the answers."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from sledge.esp.distributed.subproblems import Names, Subproblem, build_subproblem, split
from sledge.esp.distributed.workers import Workers
from sledge.esp.elements import Grant, Grants
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget


class Coordinator:
    """Builds the subproblems on workers, and then exchanges only prices and names with them."""

    def __init__(self, problem: Problem, pins: Names, workers: Workers, budget: TimeBudget) -> None:
        started = time.monotonic()
        views = split(problem)
        self.asked: list[Names] = [frozenset(view.request) for view in views]  # by subproblem
        self.values = {request.name: request.value for request in problem.requests}
        for members in problem.ties.groups:  # so that every cluster sees why a member matters
            mean = self.worth(members) / len(members)
            self.values |= dict.fromkeys(members, mean)
        self._ties, self._workers = problem.ties, workers
        self._subproblems = [
            workers.keep(build_subproblem, view, pins) for view in views if not budget.spent
        ]
        self.budget = budget.for_search(
            len(problem.nodes) + len(problem.requests), time.monotonic() - started
        )

    def choose(self, prices: Mapping[int, Mapping[str, float]]) -> list[Names]:
        """What each subproblem in `prices` would admit at the prices given for it."""
        budget = replace(self.budget, listener=None)
        return list(
            self._workers.map(
                _choose, ((self._subproblems[k], p, budget) for k, p in prices.items())
            )
        )

    def top_up(self, admitted: Names, rank: Callable[[str], float]) -> Names:
        """Add requests, the highest in `rank` first, while all of their subproblems have room.

        Those that need a request that is not `admitted` are first left out.
        """
        admitted = self._ties.complete(admitted)
        refused: set[str] = set()
        for name in sorted(self.values, key=rank, reverse=True):
            joining = frozenset(self._ties.required([name])) - admitted
            if joining and refused.isdisjoint(joining) and not self.budget.spent:
                calls = (
                    (subproblem, admitted & asked, joining & asked)
                    for subproblem, asked in zip(self._subproblems, self.asked, strict=True)
                    if not joining.isdisjoint(asked)
                )
                answers = list(self._workers.map(_try_adding, calls))
                refused.update(*(hopeless for _, hopeless in answers))
                if all(fits for fits, _ in answers):
                    admitted |= joining
        return admitted

    def grants(self, admitted: Names) -> Grants:
        if len(self._subproblems) < len(self.asked):  # time ran out before all were built
            return {}
        grants: dict[str, tuple[Grant, ...]] = dict.fromkeys(sorted(admitted), ())
        calls = (
            (self._subproblems[k], admitted & asked)
            for k, asked in enumerate(self.asked)
            if admitted & asked
        )
        for shares in self._workers.map(_grants, calls):
            for name, found in shares.items():
                grants[name] += found
        return grants

    def worth(self, admitted: Iterable[str]) -> float:
        return sum(self.values[name] for name in sorted(admitted))


def _choose(subproblem: Subproblem, prices: Mapping[str, float], budget: TimeBudget) -> Names:
    return subproblem.choose(prices, budget)


def _try_adding(subproblem: Subproblem, admitted: Names, joining: Names) -> tuple[bool, Names]:
    return subproblem.try_adding(admitted, joining)


def _grants(subproblem: Subproblem, admitted: Names) -> Grants:
    return subproblem.grants(admitted)
