"""V-ESP: solve on virtual nodes that each stand for a group of similar ones."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sledge.esp.continuous.region import Floats, as_arrays
from sledge.esp.distributed.coordinator import Coordinator
from sledge.esp.distributed.subproblems import Names
from sledge.esp.distributed.workers import Workers
from sledge.esp.elements import Node
from sledge.esp.exact import admit
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget


@dataclass(frozen=True)
class VirtualNodes:
    """The virtual nodes of a problem. They serve any requests, until the real nodes change."""

    real: tuple[Node, ...]
    epsilon: float
    nodes: tuple[Node, ...]
    members: tuple[tuple[str, ...], ...]  # the real nodes behind each virtual one


def virtualise(problem: Problem, epsilon: float, budget: TimeBudget | None = None) -> VirtualNodes:
    """Merge nodes that are within a cosine distance of `epsilon` (the paper's steps 1 and 2)."""
    alike: dict[Hashable, list[Node]] = defaultdict(list)
    for node in problem.nodes:
        alike[node.cluster, node.barred, node.curves].append(node)
    virtual, members = [], []
    for nodes in alike.values():
        capacity, collateral = as_arrays(nodes, len(problem.types))
        features = np.hstack([capacity, collateral.reshape(len(nodes), -1)])
        for group in _groups(features, epsilon, budget or TimeBudget()):
            real = [nodes[d] for d in group]
            virtual.append(_merge(real, capacity[group], collateral[group]))
            members.append(tuple(node.name for node in real))
    return VirtualNodes(problem.nodes, epsilon, tuple(virtual), tuple(members))


def _groups(features: Floats, epsilon: float, budget: TimeBudget) -> Iterator[NDArray[np.intp]]:
    """Pick an ungrouped node, group it with every node within half of ε's angle, and repeat.

    Half the angle ensures that any two members of a group are within ε of each other.
    """
    # Unscaled, the cosine sees nothing but storage, whose numbers are the largest.
    scaled = features / np.where(features.any(axis=0), features.max(axis=0), 1)
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    directions = scaled / np.where(lengths > 0, lengths, 1)
    least_cosine = math.sqrt(max(0, 1 - epsilon / 2)) - 1e-12
    left = np.arange(len(features))
    while len(left) and not budget.spent:
        near = directions @ directions[0] >= least_cosine
        near[0] = True
        yield left[near]
        left, directions = left[~near], directions[~near]


def _merge(nodes: Sequence[Node], capacity: Floats, collateral: Floats) -> Node:
    # The paper takes the largest collateral. Step 4 can fail either way, and the mean admits more.
    devices = (device for node in nodes for device in node.devices)
    # The nodes have the same curves. The virtual node's are theirs when they share a total equally.
    curves = (
        replace(curve, points=tuple((len(nodes) * x, len(nodes) * y) for x, y in curve.points))
        for curve in nodes[0].curves
    )
    return replace(
        nodes[0],
        capacity=tuple(capacity.sum(axis=0).tolist()),
        collateral=tuple(map(tuple, collateral.mean(axis=0).tolist())),
        devices=tuple(replace(device, name=str(i)) for i, device in enumerate(devices)),
        curves=tuple(curves),
    )


def approximate(
    problem: Problem, pins: Names, budget: TimeBudget, workers: Workers, virtual: VirtualNodes
) -> Proposal:
    """Solve on the virtual nodes, then fit the answer to the real ones (steps 3 to 5)."""
    coordinator = Coordinator(problem, pins, workers, budget)
    budget.report("solving on virtual nodes")
    # A quarter of the time is held back for the real nodes, without which there is no answer.
    share = replace(coordinator.budget, listener=None).portion(0.75)
    # A virtual node stands for several real ones, so only step 4 can keep a request to its nodes.
    requests = tuple(
        replace(r, excluded_nodes=frozenset(), running=(), fixed=False) for r in problem.requests
    )
    proposed = pins | admit(replace(problem, nodes=virtual.nodes, requests=requests), pins, share)
    # A virtual node can pool what no real one has together, so step 4 may have to drop requests.
    kept = proposed
    for k, asked in enumerate(coordinator.asked):
        if coordinator.budget.spent:
            kept = pins
            break
        # A request of no value still needs a price above nothing to be kept.
        prices = {name: coordinator.values[name] or math.ulp(0) for name in kept & asked}
        kept -= asked - coordinator.choose({k: prices})[0]
    admitted = coordinator.top_up(kept, coordinator.values.__getitem__)
    details = {
        "epsilon": virtual.epsilon,
        "virtual_nodes": len(virtual.nodes),
        "dropped": sorted(proposed - admitted),
        "added": sorted(admitted - proposed),
    }
    return Proposal(coordinator.grants(admitted), details=details)
