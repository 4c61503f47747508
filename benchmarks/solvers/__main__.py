"""The solvers against their targets, which are in brackets. Exits 1 if any is missed.

OPENBLAS_NUM_THREADS=1 python -m benchmarks.solvers [SUITE...]

On testbeds, the suites are admission, arrival, large, decisions, fitting, priorities, threads,
containers and full. On the paper's problem they are exact, growth, limited and approximate.
Those with CP-SAT, admission and containers, need the `benchmarks` extra.
"""

import sys

from benchmarks.solvers.containers import containers, full
from benchmarks.solvers.continuous import approximate, exact, growth, limited
from benchmarks.solvers.hardware import (
    admission,
    arrival,
    decisions,
    fitting,
    large,
    priorities,
    threads,
)

SUITES = {
    suite.__name__: suite
    for suite in (
        admission,
        arrival,
        large,
        decisions,
        fitting,
        priorities,
        threads,
        containers,
        full,
        exact,
        growth,
        limited,
        approximate,
    )
}

if __name__ == "__main__":
    if not set(chosen := sys.argv[1:] or SUITES) <= set(SUITES):
        sys.exit(__doc__)
    results = [met for name in chosen for met in SUITES[name]()]
    sys.exit(not all(results))
