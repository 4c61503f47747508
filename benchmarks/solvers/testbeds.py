"""Random problems shaped like real testbeds: RB groups, radio modes, channels and steps."""

import random
from dataclasses import replace

from sledge.esp import Device, Mode, Node, Problem, Request

TYPES = ("lte", "wifi", "transcode", "cache")
LTE = Mode("lte", (3,) * 16 + (2,), {"compute": 0.5}, seats=10)
WIFI = Mode("wifi", (1,), {"compute": 1.0})
COLLATERAL = ((0.0147, 0.2, 1, 0), (26.178, 0, 0, 1))


def arena(copies: int, requests: int, seed: int) -> Problem:
    """Four clusters a copy, with four eNBs and five access points. All share three channels."""
    rng = random.Random(seed)
    nodes = [
        Node(
            f"n{copy}-{i}",
            f"d{4 * copy + i % 4}",
            (5, 500_000),
            COLLATERAL,
            (Device("radio", (LTE, WIFI) if i < 4 else (WIFI,)),),
        )
        for copy in range(copies)
        for i in range(9)
    ]
    sizes = {
        "lte": lambda: rng.randint(6, 42),
        "wifi": lambda: 1,
        "transcode": lambda: rng.randint(50, 600) / 100,
        "cache": lambda: rng.randint(1, 400) * 1000,
    }
    wanted = []
    for r in range(requests):
        type = rng.choices(list(sizes), [4, 3, 5, 1])[0]
        span = 1 if type == "wifi" else rng.randint(1, 3)
        demand = {f"d{4 * (r % copies) + k}": sizes[type]() for k in rng.sample(range(4), span)}
        claims = {"channels": 1} if type == "wifi" else {}
        wanted.append(Request(f"r{r}", type, rng.randint(1, 10), demand, claims))
    return _problem(nodes, wanted)


def ring(clusters: int, nodes_in_each: int, requests: int, seed: int) -> Problem:
    """Clusters in a ring, with an eNB on every second node. A request asks in adjacent ones."""
    rng = random.Random(f"ring {seed}")
    enb = replace(LTE, idle={"compute": 0.55}, seats=9)
    access_point = replace(WIFI, idle={"compute": 1.1})
    radios = Device("radio", (enb, access_point)), Device("radio", (access_point,))
    nodes = [
        Node(f"n{k}-{i}", f"d{k}", (cores, 500_000), COLLATERAL, (radios[i % 2],))
        for k in range(clusters)
        for i, cores in enumerate(rng.choices([3, 5, 7, 11], [1, 2, 1, 1], k=nodes_in_each))
    ]
    amounts = {
        "lte": [6, 9, 10, 12, 15, 20, 24, 25, 42],
        "wifi": [1],
        "transcode": [quarters / 4 for quarters in range(1, 17)],
        "cache": [10_000, 50_000, 100_000, 200_000, 400_000],
    }
    wanted = []
    for r, type in enumerate(rng.choices(TYPES, [4, 2, 5, 2], k=requests)):
        first, span = rng.randrange(clusters), 1 if type == "wifi" else rng.randint(1, 3)
        demand = {f"d{k % clusters}": rng.choice(amounts[type]) for k in range(first, first + span)}
        claims = {"channels": 1} if type == "wifi" else {}
        wanted.append(Request(f"r{r}", type, rng.randint(1, 10), demand, claims))
    return _problem(nodes, wanted)


def classroom(nodes: int, requests: int, seed: int) -> Problem:
    """One cluster, and whole containers of many sizes. Six to a node ask for twice its CPU."""
    rng = random.Random(f"classroom {seed}")
    kinds = [(cores, 1000 * gigabytes) for cores in (5, 5, 7, 11) for gigabytes in (16, 16, 32)]
    machines = [Node(f"n{i}", "d1", rng.choice(kinds), ((1,), (0,))) for i in range(nodes)]

    def container(number: int) -> Request:
        cores = rng.randrange(25, 455, 5) / 100
        memory = {"memory": rng.choice([500, 1000, 2000, 4000, 8000, 12_000])}
        return Request(
            f"r{number}",
            "container",
            value=round(cores * rng.uniform(1, 3)) or 1,
            demand={"d1": cores},
            whole=True,
            reserves={machine.name: memory for machine in machines},
        )

    wanted = map(container, range(requests))
    return Problem.of(("compute", "memory"), ["container"], machines, wanted, {"container": 0.01})


def with_priorities(problem: Problem, seed: int, count: int) -> Problem:
    """The requests, dealt out at random among `count` priorities."""
    order = random.Random(seed).sample(range(len(problem.requests)), len(problem.requests))
    requests = (
        replace(r, priority=n % count) for r, n in zip(problem.requests, order, strict=True)
    )
    return replace(problem, requests=tuple(requests))


def with_containers(problem: Problem, seed: int) -> Problem:
    """Each node has 8 GB of memory, and each transcoder is whole and reserves up to 4 GB."""
    rng = random.Random(seed)
    nodes = tuple(
        replace(n, capacity=(*n.capacity, 8000), collateral=(*n.collateral, (0,) * len(TYPES)))
        for n in problem.nodes
    )

    def container(request: Request) -> Request:
        memory = {"memory": rng.choice([500, 1000, 2000, 4000])}
        return replace(request, whole=True, reserves=dict.fromkeys(problem.node, memory))

    requests = tuple(container(r) if r.type == "transcode" else r for r in problem.requests)
    return replace(
        problem, resources=(*problem.resources, "memory"), nodes=nodes, requests=requests
    )


def _problem(nodes: list[Node], requests: list[Request]) -> Problem:
    steps = {"transcode": 0.01, "cache": 1}
    return Problem.of(("compute", "storage"), TYPES, nodes, requests, steps, {"channels": 3})
