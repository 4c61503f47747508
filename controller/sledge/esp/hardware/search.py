"""Search for the best allocation: choose an admission, then place each cluster alone.

Clusters that are crowded with whole requests are first packed by a local search. Then, if few
requests are rejected, admissions are tried one by one, which needs no solver. Otherwise, or if that
proves nothing, a relaxed MILP chooses the admission. A cluster in which its choice cannot be placed
is then modelled exactly, and the MILP is solved again.
"""

import heapq
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from sledge.esp.elements import Grant, Grants
from sledge.esp.greedy import fill, keep_running, keep_valid
from sledge.esp.hardware.conflicts import cluster_conflict, pool_conflict
from sledge.esp.hardware.crowded import ClusterPacking, is_crowded, pooled
from sledge.esp.hardware.objectives import Losses, Objective, losses
from sledge.esp.hardware.parts import (
    Part,
    Placement,
    PlacementCost,
    grants_in,
    parts_by_cluster,
    placement_cost,
)
from sledge.esp.hardware.placement import place
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

if TYPE_CHECKING:
    from sledge.esp.hardware.model import AdmissionModel

_FEW_REJECTED = 8
_MOST_ADMISSIONS = 500  # to look at one by one
_MOST_PLACED = 32  # of those, to search a placement for
_MOST_PLACED_ON_CURVES = 4  # where totals rule out few admissions, and most placements fail
_NEAR = 30  # more packing may well close a gap of one in so many

_Score = tuple[float, ...]  # the losses, then the placement's cost


class AllocationSearch:
    """The search. It may stop at any time: `best` always fits, and `bound` is always proven."""

    def __init__(
        self, problem: Problem, objectives: Sequence[Objective], start: Grants, budget: TimeBudget
    ) -> None:
        self._problem, self._objectives, self._budget = problem, objectives, budget
        self._parts = parts_by_cluster(problem)
        counted = {setback for objective in objectives for setback in objective}
        # The parts whose moves count in some objective.
        self._steady = {
            p for ps in self._parts.values() for p in ps if p.homes and p.key in counted
        }
        self._placements: dict[tuple[Part, ...], Placement | None] = {}
        self._conflicts: dict[tuple[Part, ...], list[str]] = {}
        self.best = start
        self.score = self._score(start, self._all_parts(start))
        # No allocation comes before this in the order of the objectives, and then of disturbance.
        self.bound: Losses = (0,) * (len(objectives) + 1)

    def run(self, exact: Collection[str] = (), *, local_search: bool = True) -> Grants:
        """Search, with the clusters in `exact` modelled exactly from the outset."""
        clusters = self._parts.items() if local_search else ()
        crowded = {k: parts for k, parts in clusters if is_crowded(self._problem, k, parts)}
        if crowded and not self._finished:
            self._bound_by_totals(crowded)
            for stage in range(len(self._objectives)):
                self._pack(crowded, stage)
        start = self.best
        few_rejected = len(self._problem.requests) - len(start) <= _FEW_REJECTED
        if few_rejected and not exact and not (crowded and self._finished):
            self._try_one_by_one()
        self._solve_model({*exact, *crowded})
        if self.best is start:  # its admission is best, but its placement may not be
            self._try_placing(start)
        return self.best

    def least_losses(self) -> list[int]:
        """What the best allocation of all is proven to lose by each objective.

        A bound holds only among allocations that reach the bounds before it.
        """
        count = len(self._objectives)
        return [self.bound[k] if self.score[:k] == self.bound[:k] else 0 for k in range(count)]

    @property
    def _finished(self) -> bool:
        return self.score[: len(self.bound)] <= self.bound or self._budget.spent

    def _score(self, admitted: Collection[str], placed: Placement) -> _Score:
        rejected = [name for name in self._problem.request if name not in admitted]
        moved = [part.key for part in self._steady if part in placed and part.moved(placed[part])]
        return (*losses(self._objectives, [*rejected, *moved]), *placement_cost(placed))

    def _all_parts(self, grants: Grants) -> Placement:
        placements = (self._as_in(grants, cluster, parts) for cluster, parts in self._parts.items())
        return {part: found for placement in placements for part, found in placement.items()}

    def _offer(self, admitted: Collection[str], placements: Iterable[Placement]) -> None:
        """Take an allocation as the best if it is better. Requests that lack a part are dropped."""
        placed = {part: found for placement in placements for part, found in placement.items()}
        if (score := self._score(admitted, placed)) >= self.score:
            return
        grants: dict[str, tuple[Grant, ...]] = dict.fromkeys(admitted, ())
        for part, found in placed.items():
            grants[part.request.name] += found
        valid = keep_valid(self._problem, grants)
        if len(valid.grants) < len(grants):
            score = self._score(fill(valid, self._budget), self._all_parts(valid.grants))
        if score < self.score:
            self.best, self.score = valid.grants, score

    def _admitted_parts(self, admitted: Collection[str]) -> dict[str, tuple[Part, ...]]:
        return {
            cluster: chosen
            for cluster, parts in self._parts.items()
            if (chosen := tuple([part for part in parts if part.request.name in admitted]))
        }

    def _as_in(self, grants: Grants, cluster: str, parts: Sequence[Part]) -> Placement:
        """Those of `parts` that `grants` admit, where it has them."""
        admitted = (part for part in parts if part.request.name in grants)
        return {p: grants_in(self._problem, grants[p.request.name], cluster) for p in admitted}

    def _place(
        self,
        cluster: str,
        parts: Sequence[Part],
        keep: Collection[Part],
        unmoved: Collection[Part],
        start: Placement | None = None,
    ) -> Placement | None:
        """Search for a placement, from `start` or else from the best allocation so far."""
        start = start or self._as_in(self.best, cluster, parts)
        complete = start if len(start) == len(parts) else None
        return place(
            self._problem, cluster, parts, self._budget, keep=keep, start=complete, unmoved=unmoved
        )

    def _bound_by_totals(self, crowded: Mapping[str, Sequence[Part]]) -> None:
        from sledge.esp.hardware.model import AdmissionModel

        relaxed = pooled(self._problem, crowded)
        model = AdmissionModel(relaxed, parts_by_cluster(relaxed), self.best, exact=())
        self.bound = model.minimise(self._objectives, self._budget.portion(0.5))

    def _pack(self, crowded: Mapping[str, Sequence[Part]], stage: int) -> None:
        """Pack the `crowded` clusters in turns, until one objective meets its bound or they stall.

        Requests that count only in later objectives wait for those, unless they run.
        """
        problem, objectives, through = self._problem, self._objectives, stage + 1
        budget = self._budget.portion(0.7) if any(objectives[through:]) else self._budget

        def is_done() -> bool:
            reached = self.score[:through] <= self.bound[:through] or not self.score[stage]
            return reached or budget.spent

        if is_done():
            return
        wanted = {setback for objective in objectives[:through] for setback in objective}
        searches = [
            ClusterPacking(problem, cluster, parts, self.best, objectives, wanted)
            for cluster, parts in crowded.items()
        ]
        while searches and not is_done():
            for search in searches:
                if grants := search.improve(self.best):
                    self._offer(grants, [self._all_parts(grants)])
            budget.report("packing")
            most = sum(objectives[stage].values()) - self.bound[stage]
            near = self.score[:through] <= (*self.bound[:stage], self.bound[stage] + most // _NEAR)
            searches = [search for search in searches if not search.has_stalled(persist=near)]

    def _try_one_by_one(self) -> None:
        """A best-first search from admitting everyone, which branches on who leaves a conflict."""
        # Each entry has its losses, the rejected requests, and those that may not be rejected.
        queue: list[tuple[Losses, list[str], list[str]]] = [(losses(self._objectives, []), [], [])]
        placed, most = 0, _MOST_PLACED_ON_CURVES if self._problem.curved_types else _MOST_PLACED
        for _ in range(_MOST_ADMISSIONS):
            if not queue or placed >= most or self._budget.spent:
                break
            lost, rejected, spared = heapq.heappop(queue)
            if not placed:  # every better admission has been ruled out for certain
                self.bound = max(self.bound, (*lost, 0))
            if (*lost, *PlacementCost()) >= self.score:
                break
            admitted = {name: None for name in self._problem.request if name not in rejected}
            if not (conflict := self._conflict(admitted)):
                placed += 1
                conflict = self._try_placing(admitted)
            leavers = [name for name in conflict if name not in spared]
            for i, name in enumerate(leavers):
                more, staying = (
                    self._problem.ties.dependent([*rejected, name]),
                    spared + leavers[:i],
                )
                if set(more).isdisjoint(staying):
                    heapq.heappush(queue, (losses(self._objectives, more), more, staying))

    def _conflict(self, admitted: Collection[str]) -> list[str]:
        problem = self._problem
        if conflict := pool_conflict(problem, (problem.request[name] for name in admitted)):
            return conflict
        for cluster, parts in self._admitted_parts(admitted).items():
            if parts not in self._conflicts:
                self._conflicts[parts] = cluster_conflict(problem, cluster, parts)
            if self._conflicts[parts]:
                return self._conflicts[parts]
        return []

    def _try_placing(self, admitted: Collection[str]) -> list[str]:
        """Offer `admitted`, or return the requests of a cluster in which it finds no placement."""
        placements = []
        for cluster, parts in self._admitted_parts(admitted).items():
            if parts not in self._placements:
                intact = {part for part in parts if part.intact}
                self._placements[parts] = self._place(
                    cluster, parts, intact, self._steady.intersection(parts)
                )
            if (placement := self._placements[parts]) is None:
                return [part.request.name for part in parts]
            placements.append(placement)
        self._offer(admitted, placements)
        return []

    def _solve_model(self, exact: set[str]) -> None:
        """Solve the MILP, with more `exact` clusters each time, until its answer can be placed."""
        while not self._finished:
            from sledge.esp.hardware.model import AdmissionModel

            model = AdmissionModel(self._problem, self._parts, self.best, exact)
            bound = model.minimise(self._objectives, self._budget.portion(0.8))
            self.bound = max(self.bound, bound)
            admitted = dict.fromkeys(model.admitted())
            placements, misjudged = [], set()
            for cluster, parts in self._admitted_parts(admitted).items():
                placement, as_modelled = self._follow(model, cluster, parts, cluster in exact)
                placements.append(placement)
                if not as_modelled:
                    misjudged.add(cluster)
            self._offer(admitted, placements)
            if misjudged <= exact:
                break
            exact |= misjudged

    def _follow(
        self, model: "AdmissionModel", cluster: str, parts: Sequence[Part], exact: bool
    ) -> tuple[Placement, bool]:
        """Place what `model` admits in a cluster, or as much as fits. Say if it is as modelled."""
        keep = {part for part in parts if model.keeps(part)}
        disturbed = sum(part.intact for part in parts) - len(keep)
        unmoved = {part for part in parts if part in self._steady and not model.moves(part)}

        def as_modelled(placement: Placement) -> bool:
            if len(placement) < len(parts) or any(p.moved(placement[p]) for p in unmoved):
                return False
            return placement_cost(placement).disturbed <= disturbed

        start = model.placement(cluster, parts) if exact else None
        placement = self._place(cluster, parts, keep, unmoved, start) or {}
        if not exact and not as_modelled(placement):
            view = self._problem.within(cluster, [part.request.name for part in parts])
            fallback: Grants = {part.request.name: grants for part, grants in placement.items()}
            # With no limit, or a lack of time would cost the cluster all of its requests.
            fallback = fallback or fill(keep_running(view), TimeBudget())
            alone = AllocationSearch(view, self._objectives, fallback, self._budget)
            placement = self._as_in(alone.run(exact=[cluster]), cluster, parts)
        return placement, as_modelled(placement)
