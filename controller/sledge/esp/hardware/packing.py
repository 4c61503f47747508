"""Decide exactly whether all of a problem's requests fit together, and if so, where.

With the admission given, clusters are independent. Each is settled by the cheapest test that can.
"""

from collections.abc import Sequence

from sledge.esp.elements import Grant, Grants
from sledge.esp.greedy import fill, keep_running, without_stranded
from sledge.esp.hardware.conflicts import cluster_conflict, pool_conflict
from sledge.esp.hardware.crowded import is_crowded, pack_all, pooled
from sledge.esp.hardware.objectives import count_of
from sledge.esp.hardware.parts import Part, Placement, parts_by_cluster
from sledge.esp.hardware.placement import place
from sledge.esp.occupancy import NodeLoads
from sledge.esp.problem import Problem
from sledge.esp.time_budget import NO_TIME, TimeBudget
from sledge.esp.verifier import faults


def pack(problem: Problem, budget: TimeBudget) -> Grants | None:
    """Grants for every request, or None if there are none, or none were found in time."""
    try:
        return pack_or_refute(problem, budget)
    except TimeoutError:
        return None


def pack_or_refute(problem: Problem, budget: TimeBudget) -> Grants | None:
    """Grants for every request, or None if there are none. A TimeoutError if that is not known.

    What runs is tried where it is first. Only the local search and the MILP look at the clock.
    """
    if pool_conflict(problem, problem.requests) or without_stranded(problem) is not problem:
        return None
    clusters = parts_by_cluster(problem)
    placements = {cluster: _greedily(problem, cluster, clusters[cluster]) for cluster in clusters}
    hard = [cluster for cluster, placement in placements.items() if placement is None]
    if any(cluster_conflict(problem, cluster, clusters[cluster]) for cluster in hard):
        return None
    grants: dict[str, tuple[Grant, ...]] = dict.fromkeys(problem.request, ())
    for cluster, parts in clusters.items():
        placement = placements[cluster] or _by_search(problem, cluster, parts, budget)
        if placement is None:
            return None
        for part, found in placement.items():
            grants[part.request.name] += found
    return grants


def _greedily(problem: Problem, cluster: str, parts: Sequence[Part]) -> Placement | None:
    """What runs stays. Then come the parts that have the least choice, the largest first."""

    if any(part.request.beside for part in parts):
        view = problem.within(cluster, [part.request.name for part in parts])
        found = fill(keep_running(view), TimeBudget())
        return {p: found[p.request.name] for p in parts} if len(found) == len(parts) else None

    def order(part: Part) -> tuple[bool, bool, bool, bool, float]:
        request = part.request
        constrained = request.whole or request.reserves or request.excluded_nodes
        on_devices = request.type in problem.device_types
        return not request.fixed, not part.intact, not on_devices, not constrained, -part.need

    loads, placement = NodeLoads(problem), {}
    for part in sorted(parts, key=order):
        stays = part.intact and loads.fits(part.request, part.old)
        if part.request.fixed and not stays:
            return None
        grants = part.old if stays else loads.room_in(cluster, part.request, part.need)
        if grants is None:
            return None
        loads.take(part.request, grants)
        placement[part] = grants
    return placement


def _by_search(
    problem: Problem, cluster: str, parts: Sequence[Part], budget: TimeBudget
) -> Placement | None:
    intact = {part for part in parts if part.intact}
    # With no time to improve on it, the placement search ends at the first that it finds.
    if placement := place(problem, cluster, parts, NO_TIME, keep=intact, start=None):
        return placement
    view = problem.within(cluster, [part.request.name for part in parts])
    if is_crowded(view, cluster, own := parts_by_cluster(view)[cluster]):
        if pool_conflict(relaxed := pooled(view, {cluster: own}), relaxed.requests):
            return None
        if packed := pack_all(view, cluster, budget):
            return {part: packed[part.request.name] for part in parts}
    if budget.spent:
        raise TimeoutError
    from sledge.esp.hardware.model import AdmissionModel

    model = AdmissionModel(view, {cluster: parts}, {}, exact=[cluster])
    model.require_all_or_none()
    least_rejected, _ = model.minimise([count_of(view.request)], budget)
    if least_rejected:
        return None
    if not model.admitted():
        raise TimeoutError
    placement = model.placement(cluster, parts)
    # The solver's tolerances are not the verifier's.
    grants = {part.request.name: placement.get(part, ()) for part in parts}
    return None if any(faults(view, grants)) else placement
