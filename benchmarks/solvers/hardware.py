"""Decisions on testbeds like Arena, alone and from the threads of a long-running server."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import median

import psutil

from benchmarks.solvers.arena import arena
from benchmarks.solvers.timing import judge, timed
from sledge.esp import solve


def decisions() -> Iterator[bool]:
    solve(arena(1, 12, 0))
    for copies, requests, target in (1, 12, 0.3), (1, 25, 0.3), (1, 40, 0.3), (10, 130, 2.5):
        problems = [arena(copies, requests, seed) for seed in range(10)]
        first = [timed(solve, problem) for problem in problems]
        settled = [
            p.with_running(run.result.grants) for p, run in zip(problems, first, strict=True)
        ]
        again = [timed(solve, problem) for problem in settled]
        arrival = [
            timed(solve, replace(p, requests=(*p.requests, replace(extra, name="new", value=30))))
            for p, extra in zip(settled, arena(copies, 10, seed=99).requests, strict=True)
        ]
        for case, runs in ("from empty", first), ("unchanged", again), ("one arrival", arrival):
            cpu = [run.cpu for run in runs]
            yield judge(
                median(cpu) < target,
                f"{9 * copies} nodes, {requests} requests, {case}: median {median(cpu):.3f} s CPU "
                f"({target}), worst {max(cpu):.3f}, {median(run.wall for run in runs):.3f} s wall",
            )


def threads() -> Iterator[bool]:
    problems = [arena(1, 12, seed) for seed in range(20)]
    alone = [solve(problem).grants for problem in problems]
    resident, same = [], True
    for _ in range(20):
        with ThreadPoolExecutor(4) as pool:
            same &= [solution.grants for solution in pool.map(solve, problems)] == alone
        resident.append(psutil.Process().memory_info().rss)
    yield judge(
        same and resident[-1] <= 1.05 * resident[4],
        f"400 decisions on 80 threads: {'the same' if same else 'OTHER'} plans, and "
        f"{resident[-1] / resident[4]:.3f}x the memory after the first 100 (1.05x)",
    )
