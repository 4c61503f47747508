"""What it takes to read a week of the calendar, beside the release that introduced it.

python -m benchmarks.free_time [HELD]

Both servers run Arena on the mock, and hold the same bookings: 500 by default. Exits 1 if the
target is missed.
"""

import os
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.bookings import bookable_arena, booking, fill, put, put_all
from benchmarks.serve import Server, arena
from tests.release.releases import release_environment

RELEASE = "9d4975a"
HELD = 500
TARGET = 10


class Week(NamedTuple):
    seconds: float
    cpu_seconds: float
    answers: int
    core_hours: float
    """What it shows as free for transcoding, so that showing less cannot pass for speed."""

    def __str__(self) -> str:
        return (
            f"{self.seconds:.2f} s and {self.cpu_seconds:.2f} CPU s in {self.answers} answers, "
            f"which show {self.core_hours:.0f} core-hours free"
        )


def read_week(server: Server) -> Week:
    """Read it as the page does: each answer says where the next one begins."""
    start, answers, core_hours = datetime.now(UTC), 0, 0.0
    end = start + timedelta(days=7)
    began, cpu = time.perf_counter(), server.cpu_seconds
    while start < end:
        asked = {"from": start.isoformat(), "to": end.isoformat()}
        answer = server.tenants[0].call("GET", "calendar", 200, params=asked).json()
        for period in answer["free"]:
            length = datetime.fromisoformat(period["to"]) - datetime.fromisoformat(period["from"])
            cores = sum(each["transcode"] for each in period["clusters"].values())
            core_hours += cores * length / timedelta(hours=1)
        start, answers = datetime.fromisoformat(answer["to"]), answers + 1
    return Week(time.perf_counter() - began, server.cpu_seconds - cpu, answers, core_hours)


def read_twice(server: Server, held: int, title: str) -> Week:
    """Read a week, and again after one more booking. Return the first reading."""
    print(f"{title}, first: {(first := read_week(server))}")
    put(server, 0, booking(0, held), keep=True)
    print(f"{title}, after another booking: {read_week(server)}")
    return first


def main() -> int:
    held = int(sys.argv[1]) if sys.argv[1:] else HELD
    with tempfile.TemporaryDirectory() as scratch:
        file = bookable_arena(Path(scratch))
        ours, theirs = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2))
        with arena(ours, file) as server:
            bookings = fill(server, held)
            new = read_twice(server, held, "This tree")
        release = release_environment(RELEASE, theirs)
        with patch.dict(os.environ, release), arena(theirs, file) as server:
            print(f"The release holds {len(put_all(server, bookings))} of them")
            old = read_twice(server, held, "The release")
    speed_up, saving = old.seconds / new.seconds, old.cpu_seconds / max(new.cpu_seconds, 0.01)
    print(f"The first week is {speed_up:.1f} times as quick, on 1/{saving:.1f} of the CPU")
    print(f"Target: {TARGET}. Simulated hardware. Load average: {os.getloadavg()[0]:.1f}")
    return int(speed_up < TARGET)


if __name__ == "__main__":
    sys.exit(main())
