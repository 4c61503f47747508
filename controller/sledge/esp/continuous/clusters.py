"""The regions of all clusters, and the linear cuts that are found to bound them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sledge.esp.continuous.hull import Hull
from sledge.esp.continuous.region import SLACK, Floats, Region, Separator
from sledge.esp.elements import Grant, Grants
from sledge.esp.problem import Problem
from sledge.esp.shares import assign_shares
from sledge.esp.time_budget import TimeBudget

Choice: TypeAlias = NDArray[np.bool_]  # by item: a request, or a whole group


@dataclass(frozen=True)
class _Cluster:
    name: str
    region: Region
    loads: Floats  # by item and type, as a fraction of the region's `reach`


class ClusterRegions:
    """Every cluster's region, and what each item would load it with.

    An item is what is admitted as one: a group, or a request that is in none.
    """

    def __init__(self, problem: Problem, budget: TimeBudget) -> None:
        """If time runs out, the remaining clusters get empty regions and `complete` is False."""
        self.problem = problem
        self.items = _items(problem)  # by request
        count = int(self.items.max(initial=-1)) + 1
        self.possible: Choice = np.ones(count, bool)
        self.complete = True
        self.clusters: list[_Cluster] = []
        demands: dict[str, Floats] = defaultdict(lambda: np.zeros((count, len(problem.types))))
        for item, request in zip(self.items.tolist(), problem.requests, strict=True):
            for name, need in problem.needs(request).items():
                demands[name][item, problem.types.index(request.type)] += need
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

    def by_item(self, by_request: Sequence[float]) -> Floats:
        """The sum of some figure, such as the value, over each item's requests."""
        return np.bincount(self.items, by_request, len(self.possible)).astype(float)

    def grants(self, chosen: Choice) -> Grants:
        """Assign shares of nodes to an admission that fits."""
        requests = [self.problem.requests[r] for r in np.flatnonzero(chosen[self.items])]
        grants: dict[str, list[Grant]] = {request.name: [] for request in requests}
        for cluster in self.clusters:
            if not (load := chosen @ cluster.loads).any():
                continue
            region = cluster.region
            for column, totals in zip(region.columns, region.spread(load).T, strict=True):
                peers = (r for r in requests if r.type == self.problem.types[column])
                needs = {r.name: need for r in peers if (need := r.demand.get(cluster.name))}
                order = np.argsort(totals)[np.count_nonzero(totals <= 0) :]
                amounts = zip(totals[order].tolist(), order.tolist(), strict=True)
                for name, shares in assign_shares(amounts, needs).items():
                    grants[name] += _in_node_order(region, shares)
        return {name: tuple(found) for name, found in grants.items()}


def _items(problem: Problem) -> NDArray[np.intp]:
    numbers: dict[int | str, int] = {}
    keys = (r if each.group is None else each.group for r, each in enumerate(problem.requests))
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)


def _in_node_order(region: Region, shares: dict[int, float]) -> Iterator[Grant]:
    """Grants made in this order lie in memory as the nodes do, which speeds up every later pass."""
    nodes, amounts = np.fromiter(shares, np.intp), np.fromiter(shares.values(), float)
    order = np.argsort(nodes)
    return map(Grant, region.names[nodes[order]], amounts[order].tolist())


class Cuts:
    """The constraints found so far: `rows @ chosen <= 1` for every admission that fits."""

    def __init__(self, regions: ClusterRegions) -> None:
        self.possible, self._clusters = regions.possible, regions.clusters
        self._separators = [(Separator(c.region), c.loads) for c in regions.clusters]
        self.rows = np.vstack(
            [np.zeros((0, len(regions.possible))), *(c.loads.T for c in regions.clusters)]
        )

    def fork(self) -> Self:
        """A copy to which cuts can be added without changing this one."""
        fork = copy(self)
        fork._separators = [(copy(separator), loads) for separator, loads in self._separators]
        return fork

    def separate(self, chosen: Choice | Floats) -> bool:
        """Return whether `chosen` fits the true regions. If not, add cuts that it violates."""
        cuts = ((separator.cut(chosen @ loads), loads) for separator, loads in self._separators)
        broken = [loads @ cut for cut, loads in cuts if cut is not None]
        self.add(broken)
        return not broken

    def add(self, rows: Sequence[Floats] | Floats) -> None:
        if len(rows):
            self.rows = np.vstack([self.rows, *rows])

    def hulls(self, budget: TimeBudget) -> list[Hull]:
        """The hulls of the clusters in which few enough sets fit. Their `rows` are added."""
        found = (Hull.of(c.region, c.loads) for c in self._clusters if not budget.spent)
        hulls = [hull for hull in found if hull]
        self.add([row for hull in hulls for row in hull.rows])
        return hulls

    def fits(self, chosen: Choice) -> bool:
        """Whether `chosen` fits. The known cuts are tried first, as they are cheaper."""
        likely = (chosen <= self.possible).all() and (self.rows @ chosen <= 1 + SLACK).all()
        return bool(likely) and self.separate(chosen)

    def exclude(self, chosen: Choice) -> None:
        """Rule out an admission that does not fit, however narrowly it missed."""
        self.add([chosen / (chosen.sum() - 0.5)])

    def may_add(self, chosen: Choice) -> Choice:
        """The requests that no known cut keeps from joining `chosen`."""
        room = 1 + SLACK - self.rows @ chosen
        return np.asarray(self.possible & ~chosen & (self.rows <= room[:, None]).all(axis=0))

    def top_up(self, chosen: Choice, rank: Floats, budget: TimeBudget) -> Choice:
        """`chosen`, and whatever still fits beside it, the highest in `rank` first.

        As many as the known cuts allow are added at once, since there may be very many.
        """
        queue, most = np.argsort(-rank, kind="stable"), len(rank)
        while len(queue := queue[self.may_add(chosen)[queue]]) and not budget.spent:
            room = 1 + SLACK - self.rows @ chosen
            added = np.cumsum(self.rows[:, queue[:most]], axis=1)
            count = max(1, int((added <= room[:, None]).all(axis=0).sum()))
            trial = chosen.copy()
            trial[queue[:count]] = True
            if self.separate(trial):
                chosen, most = trial, len(rank)
            elif count > 1:
                most = count // 2
            else:
                queue = queue[1:]
        return chosen
