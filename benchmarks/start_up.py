"""The CPU time of `validate` and `plan --dry-run` on Arena, from Python's start to its exit.

python -m benchmarks.start_up
"""

import os
import sys
from functools import partial

from benchmarks.timing import medians
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA

ROUNDS = 11
BUDGET_CPU_SECONDS = 1


def main() -> int:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    jobs = {
        "validate": partial(sledge, "validate", ARENA),
        "plan --dry-run": partial(sledge, "plan", ARENA, "--dry-run"),
    }
    timings = medians(jobs, ROUNDS)
    for name, timing in timings.items():
        print(f"{name:15} {timing}")
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(any(timing.cpu > BUDGET_CPU_SECONDS for timing in timings.values()))


if __name__ == "__main__":
    sys.exit(main())
