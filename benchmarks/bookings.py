"""A new booking beside an ordinary request, with 500 bookings held on the Arena mock.

python -m benchmarks.bookings
"""

import itertools
import os
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from benchmarks.serve import Server, arena, open_arena, request
from tests.rigs.cli import write_testbed

HELD = 500
ROUNDS = 40
TARGET = 3


def booking(seed: int) -> dict[str, Any]:
    """From 1 to 12 hours long, on a whole hour of the next 13 days."""
    rng = random.Random(-seed)
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    start = hour + timedelta(hours=rng.randint(2, 13 * 24))
    return request(seed) | {"start": start.isoformat(), "duration": f"{rng.randint(1, 12)}h"}


def put(server: Server, seed: int, body: dict[str, Any], *, keep: bool) -> tuple[float, bool]:
    """The time to the answer, and whether the request was kept."""
    tenant, started = server.tenants[seed % len(server.tenants)], time.perf_counter()
    answer = tenant.call("PUT", f"slices/r{seed}", json=body)
    took = time.perf_counter() - started
    assert answer.status_code in (200, 409), answer.text
    if answer.ok and not keep:
        tenant.delete(f"r{seed}")
    return took, answer.ok


def measure(folder: Path) -> dict[str, list[float]]:
    keys = open_arena() | {"tenants": {"*": {"max_advance": "14d"}}}
    file = write_testbed(folder / "arena.yaml", **keys)
    for name in ("empty", "full"):
        (folder / name).mkdir()
    with arena(folder / "empty", file) as empty, arena(folder / "full", file) as full:
        seeds, held = itertools.count(1), 0
        while held < HELD:
            held += put(full, seed := next(seeds), booking(seed), keep=True)[1]
        seconds = defaultdict(list)
        for seed in itertools.islice(seeds, ROUNDS):
            seconds["request, no bookings"].append(put(empty, seed, request(seed), keep=False)[0])
            seconds["request"].append(put(full, seed, request(seed), keep=False)[0])
            took, accepted = put(full, seed, booking(seed), keep=False)
            seconds["booking, accepted" if accepted else "booking, refused"].append(took)
    return seconds


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        seconds = measure(Path(folder))
    medians = {kind: statistics.median(each) for kind, each in seconds.items()}
    for kind, median in medians.items():
        print(f"{kind:22} {len(seconds[kind]):3} calls, median {median:.3f} s")
    slowest = max(median for kind, median in medians.items() if kind.startswith("booking"))
    ratios = [slowest / medians[kind] for kind in ("request", "request, no bookings")]
    print(
        "A booking takes {:.1f} times a request, and {:.1f} times one with no bookings held".format(
            *ratios
        )
    )
    print(f"Target: {TARGET}. Simulated hardware. Load average: {os.getloadavg()[0]:.1f}")
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
