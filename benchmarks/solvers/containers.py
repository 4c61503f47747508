"""Packing whole containers on one cluster: beside CP-SAT, and asking whether all of them fit."""

import time
from collections.abc import Iterator
from statistics import median
from threading import Event

from benchmarks.solvers.peers import solver
from benchmarks.solvers.testbeds import classroom
from benchmarks.solvers.timing import judge, timed
from sledge.esp import fits, solve

SEEDS = range(1, 6)
SIZES = (8, 48), (12, 72), (32, 192)
SECONDS = 2


class AfterCpuSeconds(Event):
    """A stop signal that sets itself. A time limit would count the time of other processes too."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = time.process_time() + seconds

    def is_set(self) -> bool:
        return time.process_time() >= self._end


def containers() -> Iterator[bool]:
    """CP-SAT's limit is by the clock, so it is run again with more until it has had as much CPU."""
    solve(classroom(5, 30, 0), time_limit=1)
    with solver("cp-sat assignment") as cp_sat:
        for size in SIZES:
            for seed in SEEDS:
                problem = classroom(*size, seed)
                run = timed(solve, problem, stop=AfterCpuSeconds(SECONDS))
                ours, limit = run.result, run.wall
                while (peer := cp_sat(problem, limit)).cpu < run.cpu and peer.value < peer.bound:
                    limit *= 1.2 * run.cpu / peer.cpu
                gap = 1 - ours.value / ours.bound
                yield judge(
                    gap <= 0.015 and peer.value <= ours.value <= peer.bound,
                    f"{size}, seed {seed}: value {ours.value} of at most {ours.bound}, gap "
                    f"{gap:.2%} (1.5%), in {run.cpu:.2f} s CPU; CP-SAT {peer.value:g} of at most "
                    f"{peer.bound:g} in {peer.cpu:.2f} s",
                )


def full() -> Iterator[bool]:
    """`fits` for the containers that a short solve admits, less the least valuable one."""
    for size in SIZES:
        runs = []
        for seed in SEEDS:
            problem = classroom(*size, seed)
            admitted = solve(problem, stop=AfterCpuSeconds(0.5)).admitted
            names = sorted(admitted, key=lambda name: problem.request[name].value)[1:]
            runs.append(timed(fits, problem.only(names), time_limit=30))
        cpu = [run.cpu for run in runs]
        yield judge(
            all(run.result for run in runs),
            f"{size[0]} full nodes: fits says yes {sum(run.result for run in runs)} times of "
            f"{len(runs)}, in a median of {median(cpu):.2f} s CPU, and {max(cpu):.2f} at worst",
        )
