"""The `coupling-blind` baseline, which charges each type for its own resource alone."""

from dataclasses import replace

from sledge.esp.collateral import added_load
from sledge.esp.elements import Grants, Node
from sledge.esp.exact import optimise
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget


def ignore_coupling(problem: Problem, budget: TimeBudget) -> Proposal:
    """Solve without collateral or idle costs, and report what that overdraws."""
    uncoupled = replace(problem, nodes=tuple(_decoupled(problem, node) for node in problem.nodes))
    proposal = optimise(uncoupled, budget)
    report = overprovisioning(problem, proposal.grants)
    return replace(proposal, details={"overprovisioning": report})


def overprovisioning(problem: Problem, grants: Grants) -> dict[str, dict[str, float | None]]:
    """For each overdrawn resource: on how many nodes, by how much in all, and the worst ratio.

    There is no ratio where a node has none of the resource.
    """
    used = Occupancy(problem, grants).used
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
    curves = tuple(
        curve
        for curve in node.curves
        if own[problem.types.index(curve.type)] == problem.resources.index(curve.resource)
    )
    return replace(node, collateral=collateral, devices=devices, curves=curves)


def _own_resource(problem: Problem, node: Node, type: str) -> int | None:
    """The index of the resource that `type` stands for, or None for a type that devices serve.

    It is the resource of the same name, or else one with a rate of 1, or else the costliest.
    """
    if type in problem.resources:
        return problem.resources.index(type)
    if type in problem.device_types:
        return None
    rates = added_load(problem, node, type, 1)
    return rates.index(1 if 1 in rates else max(rates))
