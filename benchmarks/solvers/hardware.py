"""O-ESP on testbeds: beside the release and CP-SAT, at a time limit, and from many threads."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import geometric_mean, median

import psutil

from benchmarks.solvers.peers import solver
from benchmarks.solvers.testbeds import arena, ring, with_containers, with_priorities
from benchmarks.solvers.timing import judge, timed
from sledge.esp import fits, solve

SEEDS = range(1, 6)


def admission() -> Iterator[bool]:
    """CP-SAT gets ten times O-ESP's wall time, which is enough to tell which of them is quicker."""
    speed_ups = []
    with solver("main") as main, solver("release") as release, solver("cp-sat") as cp_sat:
        for size in (4, 2, 80), (4, 2, 200), (16, 2, 200), (64, 2, 400):
            for seed in SEEDS:
                problem = ring(*size, seed)
                run = timed(main, problem)
                ours, old, peer = run.result, release(problem), cp_sat(problem, 10 * run.wall)
                speed_ups.append(old.cpu / ours.cpu)
                same = peer.value <= ours.value == ours.bound == old.value <= peer.bound
                proof = "proven" if peer.value == peer.bound else f"stopped at {peer.value:g}"
                yield judge(
                    same and ours.cpu <= peer.cpu,
                    f"{size}, seed {seed}: value {ours.value} in {ours.cpu:.3f} s CPU; release "
                    f"{old.value} in {old.cpu:.2f} s; CP-SAT {proof} in {peer.cpu:.2f} s",
                )
    mean = geometric_mean(speed_ups)
    yield judge(mean >= 5, f"{mean:.1f}x the release (5x), and {min(speed_ups):.1f}x at worst")


def arrival() -> Iterator[bool]:
    """On a full testbed, one more request of the highest value."""
    speed_ups = []
    with solver("main") as main, solver("release") as release:
        for seed in SEEDS:
            full = ring(4, 2, 200, seed)
            before = solve(full)
            new = replace(ring(4, 2, 1, -seed).requests[0], name="new", value=10)
            problem = replace(full, requests=(*full.requests, new)).with_running(before.grants)
            ours, old = main(problem), release(problem)
            speed_ups.append(old.cpu / ours.cpu)
            yield judge(
                ours.value == ours.bound == old.value,
                f"one arrival, seed {seed}: value {before.value} to {ours.value} in "
                f"{ours.cpu:.3f} s CPU; release {old.value} in {old.cpu:.2f} s",
            )
    mean = geometric_mean(speed_ups)
    yield judge(mean >= 5, f"{mean:.1f}x the release (5x), and {min(speed_ups):.1f}x at worst")


def large() -> Iterator[bool]:
    with solver("main") as main:
        for seed in SEEDS:
            value, bound, cpu = main(ring(32, 4, 400, seed), 5)
            yield judge(
                value >= 0.995 * bound,
                f"(32, 4, 400), seed {seed}, limit 5 s: value {value}, bound {bound}, "
                f"gap {1 - value / bound:.2%} (0.5%), in {cpu:.2f} s CPU",
            )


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


def fitting() -> Iterator[bool]:
    """`fits` on a full Arena: for what is admitted, and for that with each rejected request."""
    solve(arena(1, 40, 0))
    runs = []
    for seed in range(20):
        problem = arena(1, 25, seed)
        admitted = set(solve(problem).admitted)
        for extra in None, *sorted(problem.request.keys() - admitted):
            runs.append(timed(fits, problem.only(admitted | {extra})))
            assert runs[-1].result == (extra is None)
    for answer in True, False:
        cpu = [1000 * run.cpu for run in runs if run.result == answer]
        yield judge(
            median(cpu) < 2,
            f"fits says {answer}, {len(cpu)} times: median {median(cpu):.2f} ms CPU (2), "
            f"worst {max(cpu):.1f}",
        )


def priorities() -> Iterator[bool]:
    """What priorities, and containers that reserve memory on one node, add to a decision."""
    solve(arena(1, 40, 0))
    for name, vary in {
        "plain": lambda problem, _: problem,
        "3 priorities": partial(with_priorities, count=3),
        "80 priorities": partial(with_priorities, count=80),
        "containers": with_containers,
    }.items():
        runs = [timed(solve, vary(ring(4, 2, 80, seed), seed), time_limit=60) for seed in SEEDS]
        cpu = [run.cpu for run in runs]
        yield judge(
            max(cpu) < 5 and all(run.result.status == "optimal" for run in runs),
            f"(4, 2, 80), {name}: median {median(cpu):.2f} s CPU, worst {max(cpu):.2f} (5)",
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
