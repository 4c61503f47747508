"""The objectives that decide who is admitted, in their order.

Each says what it costs to reject a request, or to move a steady one. No gain in a later objective
makes up for a loss in an earlier one. The objectives of a placement follow: see `PlacementCost`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from sledge.esp.elements import Grants, Request
from sledge.esp.hardware.parts import grants_in, parts_by_cluster
from sledge.esp.problem import Problem

# A request's name if it is rejected, or its name and a cluster if it is admitted and moved there.
Setback = str | tuple[str, str]
Objective = Mapping[Setback, int]  # what each costs. One that is not listed costs nothing
Losses = tuple[int, ...]  # by objective


def count_of(setbacks: Iterable[Setback]) -> Objective:
    return dict.fromkeys(setbacks, 1)


def moves_of(requests: Iterable[Request]) -> Objective:
    """The count of the clusters in which those of `requests` that are steady are moved."""
    steady = (r for r in requests if r.steady and r.running and not r.fixed)
    return count_of((request.name, cluster) for request in steady for cluster in request.demand)


def pins_lost(problem: Problem) -> list[Objective]:
    """One objective for each rank and priority of pin, the highest first."""
    ranks = {r.name: (problem.pin_rank(r), r.priority) for r in problem.requests if r.protected}
    descending = sorted(set(ranks.values()), reverse=True)
    return [count_of(name for name in ranks if ranks[name] == rank) for rank in descending]


def by_priority(problem: Problem) -> list[tuple[Objective, Fraction]]:
    """The objectives after the pins, each with the value that one unit of its loss stands for.

    Each priority has its value and then its evictions. Unless it is the lowest, it also has the
    moves of its steady requests and its new requests of no value. All of these come before the next
    priority's value, so that a lower request cannot decide them.
    """
    levels = defaultdict(list)
    for request in problem.requests:
        levels[request.priority].append(request)
    objectives = []
    for requests in map(levels.__getitem__, problem.priorities):
        running = count_of(r.name for r in requests if r.running)
        worthless = count_of(r.name for r in requests if not (r.value or r.running))
        counts = running, moves_of(requests), worthless
        objectives += [value_lost(requests), *((count, Fraction()) for count in counts)]
    return objectives[:-2]


def value_lost(requests: Sequence[Request]) -> tuple[Objective, Fraction]:
    """Values as whole multiples of a unit, and that unit. They are exact at any magnitude."""
    exact = {value: Fraction(str(value)) for value in {r.value for r in requests}}
    numerator = math.gcd(*(value.numerator for value in exact.values())) or 1
    unit = Fraction(numerator, math.lcm(*(value.denominator for value in exact.values())))
    whole = {value: int(fraction / unit) for value, fraction in exact.items()}
    return {r.name: whole[r.value] for r in requests if r.value}, unit


def losses(objectives: Sequence[Objective], setbacks: Sequence[Setback]) -> Losses:
    return tuple(sum(each.get(setback, 0) for setback in setbacks) for each in objectives)


def losses_of(problem: Problem, objectives: Sequence[Objective], grants: Grants) -> Losses:
    """What an allocation loses by each objective."""
    setbacks: list[Setback] = [name for name in problem.request if name not in grants]
    steady = {key[0] for each in objectives for key in each if isinstance(key, tuple)}
    for cluster, parts in parts_by_cluster(problem.only(steady & grants.keys())).items():
        for part in parts:
            if part.moved(grants_in(problem, grants[part.request.name], cluster)):
                setbacks.append(part.key)
    return losses(objectives, setbacks)
