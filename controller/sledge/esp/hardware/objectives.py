"""The objectives that decide who is admitted, in their order.

Each says what it costs to reject each request. No gain in a later objective makes up for a loss in
an earlier one. The objectives of a placement follow all of these: see `PlacementCost`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from sledge.esp.elements import Request
from sledge.esp.problem import Problem

Objective = Mapping[str, int]  # by request. Rejecting one that is not listed costs nothing
Losses = tuple[int, ...]  # by objective


def count_of(names: Iterable[str]) -> Objective:
    return dict.fromkeys(names, 1)


def pins_lost(problem: Problem) -> list[Objective]:
    """One objective for each rank and priority of pin, the highest first."""
    ranks = {r.name: (problem.pin_rank(r), r.priority) for r in problem.requests if r.protected}
    descending = sorted(set(ranks.values()), reverse=True)
    return [count_of(name for name in ranks if ranks[name] == rank) for rank in descending]


def by_priority(problem: Problem) -> list[tuple[Objective, Fraction]]:
    """The objectives after the pins, each with the value that one unit of its loss stands for.

    A priority's evictions come before the next one's value, or a low request could tip a tie
    against a higher one that runs. New requests of no value count only against lower priorities.
    """
    levels = defaultdict(list)
    for request in problem.requests:
        levels[request.priority].append(request)
    objectives = []
    for requests in map(levels.__getitem__, problem.priorities):
        running = count_of(r.name for r in requests if r.running)
        worthless = count_of(r.name for r in requests if not (r.value or r.running))
        objectives += [value_lost(requests), (running, Fraction()), (worthless, Fraction())]
    return objectives[:-1]


def value_lost(requests: Sequence[Request]) -> tuple[Objective, Fraction]:
    """Values as whole multiples of a unit, and that unit. They are exact at any magnitude."""
    exact = {value: Fraction(str(value)) for value in {r.value for r in requests}}
    numerator = math.gcd(*(value.numerator for value in exact.values())) or 1
    unit = Fraction(numerator, math.lcm(*(value.denominator for value in exact.values())))
    whole = {value: int(fraction / unit) for value, fraction in exact.items()}
    return {r.name: whole[r.value] for r in requests if r.value}, unit


def losses(objectives: Sequence[Objective], rejected: Sequence[str]) -> Losses:
    return tuple(sum(each.get(name, 0) for name in rejected) for each in objectives)
