"""The objectives that decide who is admitted, in their order.

Each says what it costs to reject each request. No gain in a later objective makes up for a loss in
an earlier one. The objectives of a placement follow all of these: see `PlacementCost`.
"""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

from sledge.esp.problem import Problem

Objective = Mapping[str, Decimal]  # by request. Rejecting one that is not listed costs nothing
Losses = tuple[Decimal, ...]  # by objective


def count_of(names: Iterable[str]) -> Objective:
    return dict.fromkeys(names, Decimal(1))


def pins_lost(problem: Problem) -> list[Objective]:
    """One objective for each rank of pin, the highest first."""
    ranks = {r.name: problem.pin_rank(r) for r in problem.requests if r.protected}
    descending = sorted(set(ranks.values()), reverse=True)
    return [count_of(name for name in ranks if ranks[name] == rank) for rank in descending]


def value_lost(problem: Problem) -> Objective:
    return {r.name: Decimal(str(r.value)) for r in problem.requests if r.value}


def evictions(problem: Problem) -> Objective:
    return count_of(request.name for request in problem.requests if request.running)


def losses(objectives: Sequence[Objective], rejected: Sequence[str]) -> Losses:
    return tuple(sum((each[n] for n in rejected if n in each), Decimal()) for each in objectives)
