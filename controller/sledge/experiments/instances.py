"""Random problems after Section 7 of the paper. It gives the nodes; the demands are our own."""

import random
from collections.abc import Sequence

from sledge.esp import Node, Problem, Request

RESOURCES = ("network", "storage", "compute")  # in RBs, MB and GIPS
A0 = ((1, 0.0382, 0.1636), (26.178, 1, 0.0063), (0.49, 0.15, 1))

_PERTURBATION = 0.3


def generate(
    nodes: int = 75,
    requests: int = 70,
    *,
    clusters: int = 5,
    span: int = 5,
    load: float = 8,
    types: Sequence[str] = RESOURCES,
    seed: int = 1,
) -> Problem:
    """Each request asks in `span` clusters. Together they ask for `load` times what there is.

    With the same seed and the same `load` per request, a longer list begins with the shorter one.
    """
    hardware, tenants = random.Random(f"nodes {seed}"), random.Random(f"requests {seed}")
    all_nodes = [_node(hardware, f"n{d}", f"k{d % clusters}") for d in range(nodes)]
    members = {f"k{k}": all_nodes[k::clusters] for k in range(min(clusters, nodes))}
    reach = {
        (cluster, type): sum(_most_alone(node, RESOURCES.index(type)) for node in own)
        for cluster, own in members.items()
        for type in types
    }
    span = min(span, len(members))
    wanted = []
    for r in range(requests):
        type, share = tenants.choice(types), load * len(members) / (requests * span)
        demand = {
            cluster: round(reach[cluster, type] * share * tenants.uniform(0.1, 1.9), 2)
            for cluster in tenants.sample(list(members), span)
        }
        wanted.append(Request(f"r{r}", type, tenants.randint(1, 100), demand))
    return Problem.of(RESOURCES, RESOURCES, all_nodes, wanted)


def _node(rng: random.Random, name: str, cluster: str) -> Node:
    def perturbed(rate: float) -> float:
        return round(rate * rng.uniform(1 - _PERTURBATION, 1 + _PERTURBATION), 5)

    capacity = 50, rng.randint(1_000, 1_000_000), round(rng.uniform(20, 200), 1)
    collateral = tuple(
        tuple(rate if z == t else perturbed(rate) for t, rate in enumerate(row))
        for z, row in enumerate(A0)
    )
    return Node(name, cluster, capacity, collateral)


def _most_alone(node: Node, column: int) -> float:
    return min(c / row[column] for c, row in zip(node.capacity, node.collateral, strict=True))
