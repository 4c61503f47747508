"""The baseline that ignores coupling: each type is charged only the resource that it asks for."""

from dataclasses import replace

from sledge.esp.elements import Grants, Node
from sledge.esp.exact import optimise
from sledge.esp.occupancy import Ledger
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.solution import Outcome
from sledge.esp.time_budget import Budget


def overlook_coupling(problem: Problem, budget: Budget) -> Outcome:
    blind = replace(problem, nodes=tuple(_decoupled(problem, node) for node in problem.nodes))
    outcome = optimise(blind, budget)
    report = overprovisioning(problem, outcome.grants)
    return replace(outcome, details={"overprovisioning": report})


def overprovisioning(problem: Problem, grants: Grants) -> dict[str, dict[str, float | None]]:
    """For each overdrawn resource: on how many nodes, by how much in all, and the worst ratio.

    There is no ratio where a node has none of the resource.
    """
    used = Ledger(problem, grants).used
    report: dict[str, dict[str, float | None]] = {}
    for z, resource in enumerate(problem.resources):
        loads = ((load[z], problem.node[name].capacity[z]) for name, load in used.items())
        if over := [(load, most) for load, most in loads if load > most * (1 + TOLERANCE)]:
            finite = all(most for _, most in over)
            report[resource] = {
                "nodes": len(over),
                "excess": sum(load - most for load, most in over),
                "worst_ratio": max(load / most for load, most in over) if finite else None,
            }
    return report


def _decoupled(problem: Problem, node: Node) -> Node:
    own = [_own_resource(problem, node, type) for type in problem.types]
    collateral = tuple(
        tuple(rate if own[t] == z else 0 for t, rate in enumerate(row))
        for z, row in enumerate(node.collateral)
    )
    devices = tuple(
        replace(device, modes=tuple(replace(mode, idle={}) for mode in device.modes))
        for device in node.devices
    )
    return replace(node, collateral=collateral, devices=devices)


def _own_resource(problem: Problem, node: Node, type: str) -> int | None:
    """The resource of that name, or else the one it takes one for one, or else most of."""
    if type in problem.resources:
        return problem.resources.index(type)
    if type in problem.device_types:
        return None
    rates = problem.rates(node, type)
    return rates.index(1 if 1 in rates else max(rates))
