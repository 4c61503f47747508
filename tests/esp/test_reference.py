"""O-ESP against the PuLP formulation on HiGHS, on problems too large to try every allocation."""

import os
import subprocess
import sys
from dataclasses import replace
from threading import Event

import pytest

from sledge.esp import Device, Mode, Node, Problem, Request, solve
from sledge.esp.hardware import placement, search
from tests.esp.small_problems import fits, medium_problem, score, varied

PROVEN = slice(3)  # pins, each priority's value and evictions, and disturbance


@pytest.mark.parametrize("seed", range(55))
def test_every_route_reaches_the_score_of_the_reference(seed, monkeypatch):
    problem = varied(medium_problem(seed), seed, plain=40)
    reference = solve(problem, solver="highs")
    assert reference.status == "optimal"
    best = score(problem, reference.grants)

    def solved():
        solution = solve(problem)
        assert solution.status == "optimal"
        assert fits(problem, solution.grants)
        return solution.grants

    grants = solved()
    # The later objectives are not proven, though they are met on all of the plain problems.
    compared = slice(None) if seed < 40 else PROVEN
    assert score(problem, grants)[compared] == best[compared]
    assert solve(problem.with_running(grants)).grants == grants
    monkeypatch.setattr(search, "_FEW_REJECTED", -1)  # the relaxed MILP alone chooses
    assert score(problem, solved())[PROVEN] == best[PROVEN]
    monkeypatch.setattr(placement._PlacementSearch, "run", lambda self, start, budget: start)
    assert score(problem, solved())[PROVEN] == best[PROVEN]  # and the exact MILP alone places


@pytest.mark.parametrize("seed", range(32))
def test_a_bound_holds_wherever_the_search_is_stopped(seed):
    class StopAfter:
        def __init__(self, looks):
            self.looks = looks

        def is_set(self):
            self.looks -= 1
            return self.looks < 0

    problem = varied(medium_problem(seed), seed, plain=20)
    best = solve(problem)
    for looks in 0, 20, 40, 100, 300:
        solution = solve(problem, stop=StopAfter(looks))
        assert score(problem, solution.grants)[0] == score(problem, best.grants)[0]
        assert max(solution.value, best.value) <= solution.bound
        reached, most = (score(problem, each.grants)[1][:-1] for each in (solution, best))
        assert reached == most if solution.status == "optimal" else reached >= most


def short_of_seats():
    """In total the radios have seats and grains for three small requests, but can hold only two."""
    radios = [Device(name, (Mode("lte", (1,) * 6, seats=n),)) for name, n in [("a", 1), ("b", 2)]]
    node = Node("edge", "k", (1,), ((0,),), tuple(radios))
    small = [Request(f"r{i}", "lte", 1 + i, {"k": 4}) for i in range(12)]
    return Problem.of(["compute"], ["lte"], [node], [*small, Request("all", "lte", 13, {"k": 12})])


def test_an_admission_that_only_the_relaxation_can_place_is_corrected():
    solution = solve(short_of_seats())
    assert (solution.admitted, solution.status, solution.bound) == (("r10", "r11"), "optimal", 23)


def test_a_cluster_that_cannot_be_placed_when_time_is_up_keeps_what_fits(monkeypatch):
    stop, follow = Event(), search.AllocationSearch._follow

    def stop_and_follow(*arguments):
        stop.set()
        return follow(*arguments)

    monkeypatch.setattr(search.AllocationSearch, "_follow", stop_and_follow)
    solution = solve(short_of_seats(), stop=stop)
    assert (solution.status, solution.value, solution.bound) == ("feasible", 23, 33)


def test_whole_steps_are_not_pooled_across_nodes():
    nodes = [Node(name, "k", (1.9,), ((1,),)) for name in "ab"]
    requests = [Request(f"r{i}", "t", 1 + i, {"k": 1}) for i in range(12)]
    problem = Problem.of("t", "t", nodes, requests)
    assert len(solve(problem).admitted) == 3
    assert solve(replace(problem, steps={"t": 1})).admitted == ("r10", "r11")


@pytest.mark.slow
def test_plans_do_not_depend_on_the_order_of_sets():
    script = """
from sledge.esp import solve
from tests.esp.small_problems import medium_problem
print([solve(medium_problem(seed)).grants for seed in range(12)])
"""
    one, other = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": n}
        )
        for n in "12"
    )
    assert one == other
