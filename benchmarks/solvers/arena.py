"""Problems shaped like the Arena testbed, repeated any number of times."""

import random

from sledge.esp import Device, Mode, Node, Problem, Request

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
    steps = {"transcode": 0.01, "cache": 1}
    return Problem.of(("compute", "storage"), sizes, nodes, wanted, steps, {"channels": 3})
