"""A continuous problem seen as a knapsack: requests on one side, cluster regions on the other."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sledge.esp.continuous.region import SLACK, Floats, Region, Survey
from sledge.esp.elements import Grant, Grants
from sledge.esp.problem import Problem
from sledge.esp.shares import deal
from sledge.esp.time_budget import Budget

Choice: TypeAlias = NDArray[np.bool_]  # by request


@dataclass(frozen=True)
class _Cluster:
    name: str
    region: Region
    loads: Floats  # by request and type, in the region's own measure


class Fleet:
    """Every cluster's region, and what each request would load it with."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        """Clusters that there is no time to study are left with nothing to give."""
        self.problem = problem
        self.possible: Choice = np.ones(len(problem.requests), bool)
        self.complete = True
        self.clusters: list[_Cluster] = []
        demands: dict[str, Floats] = defaultdict(
            lambda: np.zeros((len(problem.requests), len(problem.types)))
        )
        for r, request in enumerate(problem.requests):
            for name, need in problem.needs(request).items():
                demands[name][r, problem.types.index(request.type)] = need
        for name, demand in demands.items():
            self.complete &= not budget.spent
            nodes = problem.clusters[name] if self.complete else []
            region = Region(nodes, problem.types, demand.sum(axis=0))
            demand = demand[:, region.columns]
            self.possible &= (demand <= region.reach * (1 + SLACK)).all(axis=1)
            loads = demand / np.where(region.reach > 0, region.reach, 1)
            self.clusters.append(_Cluster(name, region, loads))
        for cluster in self.clusters:
            cluster.loads[~self.possible] = 0

    def grants(self, chosen: Choice) -> Grants:
        """Deal out the shares of an admission that fits."""
        requests = [self.problem.requests[r] for r in np.flatnonzero(chosen)]
        grants: dict[str, list[Grant]] = {request.name: [] for request in requests}
        for cluster in self.clusters:
            if not (load := chosen @ cluster.loads).any():
                continue
            region = cluster.region
            for column, totals in zip(region.columns, region.spread(load).T, strict=True):
                peers = (r for r in requests if r.type == self.problem.types[column])
                needs = {r.name: need for r in peers if (need := r.demand.get(cluster.name))}
                order = np.argsort(totals)[np.count_nonzero(totals <= 0) :]
                stock = zip(totals[order].tolist(), region.names[order], strict=True)
                for name, shares in deal(stock, needs).items():
                    grants[name] += map(Grant, shares, shares.values())
        return {name: tuple(found) for name, found in grants.items()}


class Limits:
    """The limits of a fleet that are known so far: `rows @ chosen <= 1` for all that fits."""

    def __init__(self, fleet: Fleet) -> None:
        self.possible = fleet.possible
        self._surveys = [(Survey(c.region), c.loads) for c in fleet.clusters]
        self.rows = np.vstack(
            [np.zeros((0, len(fleet.possible))), *(c.loads.T for c in fleet.clusters)]
        )

    def fork(self) -> Self:
        """A copy that learns on its own."""
        fork = copy(self)
        fork._surveys = [(copy(survey), loads) for survey, loads in self._surveys]
        return fork

    def admit(self, chosen: Choice | Floats) -> bool:
        """Whether `chosen` really fits. If it does not, the limits that it breaks become known."""
        cuts = ((survey.cut(chosen @ loads), loads) for survey, loads in self._surveys)
        broken = [loads @ cut for cut, loads in cuts if cut is not None]
        if broken:
            self.rows = np.vstack([self.rows, *broken])
        return not broken

    def allow(self, chosen: Choice) -> bool:
        """`admit`, but quick to refuse what the known limits already rule out."""
        likely = (chosen <= self.possible).all() and (self.rows @ chosen <= 1 + SLACK).all()
        return bool(likely) and self.admit(chosen)

    def exclude(self, chosen: Choice) -> None:
        """Rule out an admission that does not fit, however narrowly it missed."""
        self.rows = np.vstack([self.rows, chosen / (chosen.sum() - 0.5)])

    def may_add(self, chosen: Choice) -> Choice:
        """The requests that no known limit keeps from joining `chosen`."""
        room = 1 + SLACK - self.rows @ chosen
        return np.asarray(self.possible & ~chosen & (self.rows <= room[:, None]).all(axis=0))

    def top_up(self, chosen: Choice, values: Floats, budget: Budget) -> Choice:
        """`chosen`, and whatever still fits beside it, the most valuable first."""
        chosen = chosen.copy()
        for r in np.argsort(-values, kind="stable"):
            if not budget.spent and self.may_add(chosen)[r]:
                chosen[r] = True
                chosen[r] = self.admit(chosen)
        return chosen
