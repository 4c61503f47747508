"""Run a solver in a process of its own: this tree's, the release's, or CP-SAT.

OR-Tools ships its own HiGHS, which cannot be loaded beside highspy. The release is another copy of
the `sledge` package. Each process reads a problem from a line, and writes its answer to a line.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

from benchmarks.solvers.testbeds import classroom, ring
from benchmarks.solvers.timing import timed
from sledge.esp import Problem, solve
from tests.release.releases import PROJECT, release_environment

RELEASE = "5b7b7bc"


class Answer(NamedTuple):
    value: float
    bound: float
    cpu: float


@contextmanager
def solver(
    which: Literal["main", "release", "cp-sat", "cp-sat assignment"],
) -> Iterator[Callable[..., Answer]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = release_environment(RELEASE, folder) if which == "release" else None
        command = [sys.executable, "-m", "benchmarks.solvers.peers", which]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=PROJECT, env=environment, **pipes) as process:

            def ask(problem: Problem, time_limit: float | None = None) -> Answer:
                print(json.dumps([problem.to_dict(), time_limit]), file=process.stdin, flush=True)
                return Answer(*json.loads(process.stdout.readline()))

            # A first problem, so that no case is charged for imports.
            ask(classroom(2, 6, seed=0) if which == "cp-sat assignment" else ring(3, 2, 40, seed=0))
            yield ask


def _by_sledge(problem: Problem, time_limit: float | None) -> tuple[float, float]:
    solution = solve(problem, time_limit=time_limit)
    return solution.value, solution.bound


if __name__ == "__main__":
    if sys.argv[1] == "cp-sat":
        from benchmarks.solvers.cp_sat import maximise
    elif sys.argv[1] == "cp-sat assignment":
        from benchmarks.solvers.cp_sat import assign as maximise
    else:
        maximise = _by_sledge
    for document, limit in map(json.loads, sys.stdin):
        run = timed(maximise, Problem.from_dict(document), limit)
        print(json.dumps([*run.result, run.cpu]), flush=True)
