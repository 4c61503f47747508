"""Place admitted requests so as to disturb, move, split and waste least, in that order."""

from sledge.esp.elements import Grant, Grants
from sledge.esp.greedy import fill, grants_in, keep_running, keep_valid
from sledge.esp.hardware.model import AllocationModel
from sledge.esp.hardware.program import Linear, total
from sledge.esp.hardware.variables import Grains, Part, Totals
from sledge.esp.occupancy import total_amount
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget

# Packing without splits is NP-hard and does not affect value, so its search is bounded:
# by size and by a count of branches, never by the clock, which keeps the plan repeatable.
_MOST_PARTS_AT_ONCE = 16
_MOST_SHARES = 2000
_BRANCHES = 100


def place(model: AllocationModel, budget: TimeBudget) -> Grants:
    """Finish a model whose admission objectives are met."""
    _disturb_least(model, budget)
    problem, grants = model.problem, model.grants()
    running = {r.name: set(r.running) for r in problem.requests if r.running}
    if not budget.spent and {name: set(found) for name, found in grants.items()} != running:
        undecided = sum(not model.program.value(part.kept) for part in model.parts)
        if undecided <= _MOST_PARTS_AT_ONCE:
            grants = _pack(model, budget)
        else:
            grants = _cluster_by_cluster(problem, grants, budget)
    # Requests of no value are taken in here, and grants that exceed a tolerance are replaced.
    return fill(keep_valid(problem, grants), budget)


def _cluster_by_cluster(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """With the admission settled, clusters no longer affect each other."""
    placed: dict[str, tuple[Grant, ...]] = dict.fromkeys(grants, ())
    for cluster in problem.clusters:
        found = {name: tuple(grants_in(problem, grants[name], cluster)) for name in grants}
        found = {name: part for name, part in found.items() if part}
        if found and not budget.spent:
            found = dict(_repack(problem.within(cluster, found), found, budget))
        for name, part in found.items():
            placed[name] += part
    return placed


def _repack(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """A better place for every request of `problem`, all of which `grants` admit."""
    occupancy = keep_running(problem)
    for request in sorted(
        problem.requests,
        key=lambda r: (not r.running, r.type not in problem.device_types, -max(r.demand.values())),
    ):
        if request.name not in occupancy.grants and (room := occupancy.find_room(request)):
            occupancy.add(request, room)
    model = AllocationModel(
        problem, occupancy.grants if len(occupancy.grants) == len(grants) else grants
    )
    model.hold_admission()
    _disturb_least(model, budget)
    return _pack(model, budget)


def _disturb_least(model: AllocationModel, budget: TimeBudget) -> None:
    for group in model.groups:
        group.allow_keeping()
    intact = [part for part in model.parts if part.intact]
    for part in intact:
        model.program.require(part.kept <= part.admitted)
    model.program.minimise(total(part.admitted - part.kept for part in intact), budget)


def _pack(model: AllocationModel, budget: TimeBudget) -> Grants:
    if len(model.parts) * max(map(len, model.problem.clusters.values()), default=0) > _MOST_SHARES:
        return model.grants()
    program = model.program
    splits: list[Linear] = []
    waste: list[Linear] = []
    fewest_splits: list[Linear] = []
    least_waste: list[Linear] = []
    for group in model.groups:
        if isinstance(group, Totals):
            group.itemise()
        for part in group.parts:
            splits.append(total(part.uses.values()) - part.admitted)
            fewest_splits.append((group.fewest_places(part) - 1) * part.admitted)
            program.require(splits[-1] >= fewest_splits[-1])
            if isinstance(group, Grains):
                waste.append(group.granted(part) - part.need * part.admitted)
                least_waste.append((group.least_granted(part) - part.need) * part.admitted)
    for costs, floors in (
        (map(_moves, model.parts), []),
        (splits, fewest_splits),
        (waste, least_waste),
    ):
        program.minimise(total(costs) - program.least(total(floors)), budget, branches=_BRANCHES)
    return model.grants()


def _moves(part: Part) -> Linear:
    """The places where a running request must start, and those it leaves without shrinking."""
    if not part.old:
        return 0
    homes = {(grant.node, grant.device) for grant in part.old}
    arrivals = total(uses for place, uses in part.uses.items() if place not in homes)
    if not part.intact and total_amount(part.old) > part.need:
        return arrivals
    return arrivals + total(
        part.admitted - part.uses.get(place, 0) for place in sorted(homes, key=str)
    )
