"""What an amount of a type takes of a node's resources, by its collateral matrix and its curves.

Whatever adds up loads or looks for room asks here, and reads neither of those itself.
"""

import math
from collections.abc import Iterator, Sequence

from sledge.esp.curve import Curve
from sledge.esp.elements import Node
from sledge.esp.problem import Problem


def added_load(
    problem: Problem, node: Node, type: str, amount: float, total: float = 0
) -> list[float]:
    """What `amount` adds to each resource, where the node carries `total` of `type` already."""
    column = problem.types.index(type)
    load = [row[column] * amount for row in node.collateral]
    if node.curves:
        for z, curve in curves_of(problem, node, type):
            load[z] = curve.at(total + amount) - curve.at(total)
    return load


def largest_amount(
    problem: Problem, node: Node, type: str, spare: Sequence[float], total: float = 0
) -> float:
    """The inverse of `added_load`: the most that adds no more than is `spare` of each resource."""
    most = math.inf
    for rate, left in zip(linear_rates(problem, node, type), spare, strict=True):
        if rate:
            most = min(most, left / rate)
    if node.curves:
        for z, curve in curves_of(problem, node, type):
            most = min(most, max(0, curve.reach(curve.at(total) + spare[z]) - total))
    return most


def linear_rates(problem: Problem, node: Node, type: str) -> list[float]:
    """What one unit takes of each resource, or 0 where one of `curves_of` says that instead."""
    rates = problem.rates(node, type)
    if node.curves:
        for z, _ in curves_of(problem, node, type):
            rates[z] = 0
    return rates


def curves_of(problem: Problem, node: Node, type: str) -> Iterator[tuple[int, Curve]]:
    """The node's curves for `type`, each with the index of its resource."""
    return ((problem.resources.index(c.resource), c) for c in node.curves if c.type == type)


def least_rates(problem: Problem, cluster: str, type: str) -> list[float]:
    """The least of each resource that one unit takes, on any node of `cluster` and at any total."""
    by_node = []
    for node in problem.servers(cluster, type):
        by_node.append(rates := problem.rates(node, type))
        for z, curve in curves_of(problem, node, type):
            rates[z] = curve.least_rate
    return [min((each[z] for each in by_node), default=0) for z in range(len(problem.resources))]
