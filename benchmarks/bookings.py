"""What a request and a booking cost with many bookings held, beside an empty server.

python -m benchmarks.bookings [HELD]

Both servers run Arena on the mock, and are called in turn through HTTP. HELD is 5,000 by default.
Exits 1 if a target is missed.
"""

import itertools
import os
import random
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.serve import CLIENTS, Server, arena, open_arena, request
from tests.rigs.cli import write_testbed

HELD = 5000
ROUNDS = 40
TARGET = 3
HOURS_PER_BOOKING = 13 * 24 / 500
"""More bookings reach further ahead, so that any number of them fill Arena to the same degree."""

Bodies = Mapping[int, Mapping[str, Any]]
"""Requests by their seeds, which also give their names and tenants."""


class Call(NamedTuple):
    seconds: float
    cpu_seconds: float
    """The server's. The kernel counts them in hundredths, so only a mean of many is exact."""
    kept: bool


def bookable_arena(folder: Path) -> Path:
    """Arena, with limits that hold no tenant back, and only keys that the last release knows."""
    limits = {"max_advance": "365d", "max_slices": 10_000, "max_rate": 10_000}
    keys = {key: value for key, value in open_arena().items() if key != "keep_results"}
    return write_testbed(folder / "arena.yaml", **keys | {"tenants": {"*": limits}})


def booking(seed: int, held: int) -> dict[str, Any]:
    """From 1 to 12 hours long, on a whole hour of the time that `held` bookings cover."""
    rng = random.Random(-seed)
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    start = hour + timedelta(hours=2 + rng.randint(0, round(held * HOURS_PER_BOOKING)))
    return request(seed) | {"start": start.isoformat(), "duration": f"{rng.randint(1, 12)}h"}


def put(server: Server, seed: int, body: Mapping[str, Any], *, keep: bool) -> Call:
    tenant = server.tenants[seed % CLIENTS]
    started, cpu = time.perf_counter(), server.cpu_seconds
    answer = tenant.call("PUT", f"slices/r{seed}", json=body)
    call = Call(time.perf_counter() - started, server.cpu_seconds - cpu, answer.ok)
    assert answer.status_code in (200, 409), answer.text
    if answer.ok and not keep:
        tenant.delete(f"r{seed}")
    return call


def put_all(server: Server, bodies: Bodies) -> Bodies:
    """Send these from all clients at once, and return those that were kept."""
    with ThreadPoolExecutor(CLIENTS) as pool:
        calls = {
            seed: pool.submit(put, server, seed, body, keep=True) for seed, body in bodies.items()
        }
    return {seed: bodies[seed] for seed, call in calls.items() if call.result().kept}


def fill(server: Server, held: int) -> Bodies:
    """Book through the API, as tenants would, until the server holds that many."""
    seeds, kept, cpu = itertools.count(ROUNDS), {}, server.cpu_seconds
    while missing := held - len(kept):
        kept |= put_all(server, {s: booking(s, held) for s in itertools.islice(seeds, missing)})
    states = [each["state"] for each in server.operator.get("slices")["slices"].values()]
    assert states.count("booked") == held
    tried, took = next(seeds) - ROUNDS, server.cpu_seconds - cpu
    print(f"{held} bookings are held, of {tried} asked for, after {took:.0f} CPU s")
    return kept


def measure(folder: Path, held: int) -> dict[tuple[str, bool], list[Call]]:
    """The calls by their kind, and by whether they went to the full server."""
    file, calls = bookable_arena(folder), defaultdict(list)
    for name in ("empty", "full"):
        (folder / name).mkdir()
    with arena(folder / "empty", file) as empty, arena(folder / "full", file) as full:
        fill(full, held)
        for seed, server in itertools.product(range(ROUNDS), (empty, full)):
            calls["request", server is full].append(put(server, seed, request(seed), keep=False))
            call = put(server, seed, booking(seed, held), keep=False)
            calls["booking" if call.kept else "refused booking", server is full].append(call)
    return calls


def costs(calls: list[Call]) -> tuple[float, float]:
    """The median time to the answer, and the mean CPU time."""
    seconds, cpu_seconds, _ = zip(*calls, strict=True)
    return statistics.median(seconds), statistics.mean(cpu_seconds)


def main() -> int:
    held = int(sys.argv[1]) if sys.argv[1:] else HELD
    with tempfile.TemporaryDirectory() as folder:
        calls = measure(Path(folder), held)
    ratios = []
    for kind in ("request", "booking", "refused booking"):
        if full := calls[kind, True]:
            wall, cpu = costs(full)
            empty_wall, empty_cpu = costs(calls[kind.removeprefix("refused "), False])
            ratios += wall / empty_wall, cpu / empty_cpu
            print(
                f"{kind:15} {len(full):3} calls: {wall:.3f} s and {cpu:.3f} CPU s, or "
                f"{wall / empty_wall:.1f} and {cpu / empty_cpu:.1f} times the empty server's"
            )
    print(f"Target: {TARGET}. Simulated hardware. Load average: {os.getloadavg()[0]:.1f}")
    return int(max(ratios) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
