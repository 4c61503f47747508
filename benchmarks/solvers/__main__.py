"""The solvers against their targets, which are in brackets. Exits 1 if any is missed.

OPENBLAS_NUM_THREADS=1 python -m benchmarks.solvers [SUITE...]

The suites are exact, growth, limited, approximate, decisions and threads.
"""

import sys

from benchmarks.solvers.continuous import approximate, exact, growth, limited
from benchmarks.solvers.hardware import decisions, threads

SUITES = {
    suite.__name__: suite for suite in (exact, growth, limited, approximate, decisions, threads)
}

if __name__ == "__main__":
    if not set(chosen := sys.argv[1:] or SUITES) <= set(SUITES):
        sys.exit(__doc__)
    results = [met for name in chosen for met in SUITES[name]()]
    sys.exit(not all(results))
