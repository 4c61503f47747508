"""The three algorithms on the paper's problem, beside the MILP as printed."""

import gc
import re
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, median

from benchmarks.solvers.timing import Timed, judge, timed
from sledge.esp import solve
from sledge.experiments import generate
from sledge.experiments.studies import solve_as_printed


def exact() -> Iterator[bool]:
    """Each case has a process of its own, for its peak memory and since the baseline is slow."""
    with ProcessPoolExecutor(5, get_context("spawn"), max_tasks_per_child=1) as pool:
        largest = pool.submit(_at_scale, 100_000)
        compared = {seed: pool.submit(_beside_the_baseline, seed) for seed in range(1, 6)}
        run, megabytes = largest.result()
        baselines = []
        for seed, future in compared.items():
            printed, ours, virtual = future.result()
            baselines.append(printed.cpu)
            same = ours.result.status == "optimal" and ours.result.value == printed.result
            yield judge(
                same and printed.cpu >= 25 * ours.cpu,
                f"250 nodes, seed {seed}: value {ours.result.value} and {printed.result:.0f} as "
                f"printed, in {ours} against {printed}: {printed.cpu / ours.cpu:.0f}x (25x); "
                f"v-esp {virtual}",
            )
    yield judge(
        run.result == "optimal" and run.cpu < min(baselines) and megabytes < 2000,
        f"100,000 nodes: {run.cpu / min(baselines):.2f} of the quickest baseline at 250, "
        f"{run.cpu / median(baselines):.2f} of the median (1), {megabytes:.0f} MB (2000)",
    )


def growth() -> Iterator[bool]:
    """Mean times, each run in a process of its own.

    A shared machine's speed changes every few seconds. A long run averages over that and a short
    one does not, so the smaller sizes run ten times around each of five runs of the largest.
    """
    *smaller, largest = sizes = 1_000, 10_000, 100_000, 1_000_000
    order = 5 * [*5 * smaller, largest, *5 * smaller]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = list(zip(order, pool.map(_at_scale, order), strict=True))
    cpu, memory, proven = {}, {}, {}
    for nodes in sizes:
        runs, peaks = zip(*(result for size, result in results if size == nodes), strict=True)
        seconds = sorted(run.cpu for run in runs)
        cpu[nodes], memory[nodes] = fmean(seconds), max(peaks)
        proven[nodes] = all(run.result == "optimal" for run in runs)
        print(
            f"       {nodes} nodes: {cpu[nodes]:.2f} s CPU "
            f"({seconds[0]:.2f} to {seconds[-1]:.2f}), {memory[nodes]:.0f} MB"
        )
    for few, many in pairwise(sizes):
        most = 12 if many == 1_000_000 else 10
        slower, larger = cpu[many] / cpu[few], memory[many] / memory[few]
        yield judge(
            proven[many] and slower <= most and larger <= most,
            f"{few} to {many} nodes: {'proven' if proven[many] else 'not proven'}, in "
            f"{slower:.1f}x the time and {larger:.1f}x the memory ({most}x)",
        )


def _beside_the_baseline(seed: int) -> tuple[Timed, Timed, Timed]:
    _warm_up()
    problem = generate(250, seed=seed)
    printed = timed(lambda: problem.worth(solve_as_printed(problem)[0]))
    return printed, timed(solve, problem), timed(solve, problem, "v-esp")


def _at_scale(nodes: int) -> tuple[Timed, float]:
    _warm_up()
    problem = generate(nodes)
    gc.collect()  # or the collection that generating has made due may fall in the solve
    run = timed(solve, problem)
    # Not `ru_maxrss`, which starts from the peak of the parent process.
    [peak] = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return replace(run, result=run.result.status), int(peak) * 1024 / 1e6


def limited() -> Iterator[bool]:
    _warm_up()
    for seed in 1, 2:
        problem = generate(10_000, 200, clusters=50, span=3, load=3, seed=seed)
        run = timed(solve, problem, time_limit=30)
        gap = 1 - run.result.value / run.result.bound
        yield judge(
            gap <= 0.02 and run.wall <= 30,
            f"10,000 nodes in 50 clusters, seed {seed}: value {run.result.value}, bound "
            f"{run.result.bound:g}, gap {gap:.1%} (2%), in {run}",
        )


def approximate() -> Iterator[bool]:
    _warm_up()
    for nodes in 75, 250:
        problems = [generate(nodes, seed=seed) for seed in range(1, 21)]
        optima = [timed(solve, problem) for problem in problems]
        for algorithm in "v-esp", "dc-esp":
            runs = [timed(solve, problem, algorithm) for problem in problems]
            ratios = [a.result.value / b.result.value for a, b in zip(runs, optima, strict=True)]
            converged = sum(run.result.details.get("converged", 0) for run in runs)
            yield judge(
                fmean(ratios) >= 0.95,
                f"{algorithm}, {nodes} nodes, 20 seeds: {fmean(ratios):.1%} of the optimum (95%), "
                f"at worst {min(ratios):.1%}, in {fmean(run.cpu for run in runs):.2f} s CPU "
                f"against o-esp's {fmean(run.cpu for run in optima):.2f}"
                + (f"; {converged} converged" if algorithm == "dc-esp" else ""),
            )


def _warm_up() -> None:
    solve(generate(10, 20), "v-esp")
