"""What `GET /calendar` costs beside an ordinary request, with 500 bookings held on the Arena mock.

python -m benchmarks.free_time
"""

import itertools
import os
import statistics
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.bookings import HELD, booking, put
from benchmarks.serve import Server, arena, open_arena, request
from tests.rigs.cli import write_testbed

ROUNDS = 15
TARGET = 3


def read_week(server: Server) -> list[float]:
    """Read a week as the page does, and give the seconds that each answer took."""
    start, seconds = datetime.now(UTC), []
    end = start + timedelta(days=7)
    while start < end:
        began, asked = time.perf_counter(), {"from": start.isoformat(), "to": end.isoformat()}
        answer = server.tenants[0].call("GET", "calendar", 200, params=asked)
        seconds.append(time.perf_counter() - began)
        start = datetime.fromisoformat(answer.json()["to"])
    return seconds


def main() -> int:
    keys = open_arena() | {"tenants": {"*": {"max_advance": "14d"}}}
    with (
        tempfile.TemporaryDirectory() as folder,
        arena(Path(folder), write_testbed(Path(folder, "arena.yaml"), **keys)) as server,
    ):
        seeds, held = itertools.count(1), 0
        while held < HELD:
            held += put(server, seed := next(seeds), booking(seed), keep=True)[1]
        first = read_week(server)
        rounds = []
        for seed in itertools.islice(seeds, ROUNDS):
            ordinary = put(server, seed, request(seed), keep=False)[0]
            put(server, seed, booking(seed), keep=True)
            rounds.append((ordinary, sum(read_week(server))))
    ordinary, later = map(statistics.median, zip(*rounds, strict=True))
    print(f"An ordinary request: {ordinary:.3f} s")
    print(f"A week, first: {sum(first):.2f} s in {len(first)} answers, at most {max(first):.2f} s")
    print(f"A week, after another booking: {later:.3f} s, {later / ordinary:.1f} times a request")
    print(f"Target: {TARGET}. Simulated hardware. Load average: {os.getloadavg()[0]:.1f}")
    return int(later > TARGET * ordinary)


if __name__ == "__main__":
    sys.exit(main())
