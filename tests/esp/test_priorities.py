"""No sum of values at a lower priority displaces a higher one, by any algorithm or time limit."""

from dataclasses import replace

import pytest

from sledge.esp import Grant, Node, Problem, Request, explain, solve, time_budget
from sledge.esp.hardware import model
from tests.esp.small_problems import allocations, fits, small_problem, with_priorities
from tests.esp.test_hardware import EDGE, SERVER, ask, lab

ALGORITHMS = ["o-esp", "v-esp", "dc-esp"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("value", [0, 0.001])
@pytest.mark.parametrize("steps", [{"transcode": 0.01}, {}])
def test_any_value_wins_over_a_crowd_of_lower_priority(algorithm, value, steps):
    crowd = (ask(f"low{i}", "transcode", 0.5, 1e12, priority=-(10**30)) for i in range(12))
    problem = replace(lab(*crowd, ask("high", "transcode", 4.5, value)), steps=steps)
    for each in problem, problem.with_unit_values():
        admitted = solve(each, algorithm).admitted
        assert (admitted[-1], len(admitted)) == ("high", 2)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_pin_comes_before_any_priority(algorithm):
    pinned = ask("old", "transcode", 4, running=(Grant("edge", 4),), pinned=True, priority=-5)
    problem = lab(pinned, ask("new", "transcode", 3, priority=10**30))
    assert solve(problem, algorithm).admitted == ("old",)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_lower_priority_cannot_tip_a_tie_against_one_that_runs(algorithm):
    running = ask("running", "transcode", 5, priority=1, running=(Grant("edge", 5),))
    equal, low = ask("equal", "transcode", 1, priority=1), ask("low", "transcode", 4, 100)
    assert solve(lab(running, equal, low), algorithm).admitted == ("running",)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_with_no_time_its_peers_are_repacked_to_keep_a_higher_priority(algorithm):
    """`grown` needs a whole node. There is one only if `low` goes and one of the others moves."""

    def on(node, name, had, asks, priority):
        running = (Grant(node, had),)
        return ask(name, "transcode", asks, running=running, priority=priority, whole=True)

    peers = on("edge", "a", 2, 2, 1), on("server", "b", 2, 2, 1)
    requests = *peers, on("edge", "grown", 1, 5, 1), on("server", "low", 3, 3, 0)
    solution = solve(lab(*requests, nodes=(EDGE, SERVER)), algorithm, time_limit=0)
    assert solution.admitted == ("a", "b", "grown")


@pytest.mark.parametrize("seed", range(30))
def test_nothing_is_kept_out_by_lower_priorities_alone(seed):
    problem = with_priorities(small_problem(seed), seed)
    possible = {frozenset(grants) for grants in allocations(problem)}
    for algorithm in ALGORITHMS:
        for time_limit in 0, None:
            grants = solve(problem, algorithm, epsilon=1, time_limit=time_limit).grants
            assert fits(problem, grants)
            admitted = [problem.request[name] for name in grants]
            for out in problem.requests:
                owed = out.running or time_limit is None
                if owed and out.name not in grants and out.priority > problem.priorities[-1]:
                    ahead = {r.name for r in admitted if r.priority >= out.priority or r.protected}
                    assert ahead | {out.name} not in possible, (algorithm, time_limit, out.name)
        assert solve(problem.with_running(grants), algorithm, epsilon=1).grants == grants


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("pinned", [False, True])
def test_the_search_to_keep_what_runs_ends_with_its_grace(algorithm, pinned, monkeypatch):
    """No total rules out a seventh of these on six nodes. Only the MILP could."""
    monkeypatch.setattr(time_budget, "_GRACE_SECONDS", 0)
    monkeypatch.setattr(model, "AdmissionModel", lambda *_, **__: pytest.fail("time was up"))
    keys = {"priority": 1, "whole": True, "pinned": pinned, "running": (Grant("gone", 3),)}
    requests = [*(ask(f"r{i}", "transcode", 3, **keys) for i in range(7)), ask("low", "cache", 1)]
    nodes = [replace(SERVER, name=f"n{i}") for i in range(6)]
    assert len(solve(lab(*requests, nodes=nodes), algorithm, time_limit=0).admitted) == 6


def test_a_priority_for_each_request_is_met_in_order():
    sizes = [(7 * i) % 23 + 2 for i in range(60)]
    requests = [Request(f"r{i}", "t", 1 + i, {"k": n}, priority=-i) for i, n in enumerate(sizes)]
    expected, left = [], 200
    for request, size in zip(requests, sizes, strict=True):
        if size <= left:
            expected.append(request.name)
            left -= size
    solution = solve(Problem.of("t", "t", [Node("n", "k", (200,), ((1,),))], requests))
    assert (list(solution.admitted), solution.status) == (expected, "optimal")
    assert solution.bound == solution.value


def test_a_shortfall_says_whether_higher_priorities_are_its_cause():
    problem = lab(
        ask("high", "transcode", 3, priority=1),
        ask("peer", "transcode", 2, 9),
        ask("outbid", "transcode", 2),
        ask("outranked", "transcode", 3, 99),
        ask("too large", "transcode", 6),
    )
    solution = solve(problem)
    rejected = problem.request.keys() - solution.admitted
    assert {name: explain(problem, solution, name).outranked for name in rejected} == {
        "outbid": False,
        "outranked": True,
        "too large": False,
    }
