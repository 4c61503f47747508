"""Fixed requests get only the grants that they run on, and lower priorities move no steady one."""

from dataclasses import replace

import pytest

from sledge import esp
from sledge.esp import Grant, Node, Problem, Request, Solution, explain_all, solve
from sledge.esp.hardware import placement, search
from tests.esp.small_problems import (
    allocations,
    fits,
    medium_problem,
    options,
    score,
    small_problem,
    ties_hold,
    with_reserves,
    with_staying,
)

PROVEN = slice(3)  # pins, each priority's objectives, and disturbance
EVERY_WAY = [
    {},
    {"algorithm": "v-esp"},
    {"algorithm": "dc-esp"},
    {"solver": "highs"},
    {"time_limit": 0},
]


def staying(problem, seed):
    return with_staying(with_reserves(problem, seed) if seed % 2 else problem, seed)


def check_against_every_allocation(problem):
    """Both exact solvers and `fits` agree with brute force. Return every allocation."""
    possible = allocations(problem)
    best = min(score(problem, grants) for grants in possible)
    for solver in "native", "highs":
        solution = solve(problem, solver=solver)
        assert solution.status == "optimal"
        assert fits(problem, solution.grants)
        assert ties_hold(problem, solution.grants)
        assert score(problem, solution.grants)[PROVEN] == best[PROVEN]
    assert esp.fits(problem) == any(len(grants) == len(problem.requests) for grants in possible)
    return possible


def check_against_the_formulation(problem, monkeypatch):
    """The approximations keep the pins, and each route of the native search is optimal."""
    best = score(problem, solve(problem, solver="highs").grants)[PROVEN]
    for way in {"algorithm": "v-esp"}, {"algorithm": "dc-esp"}, {"time_limit": 0}:
        grants = solve(problem, **way).grants
        assert fits(problem, grants)
        assert ties_hold(problem, grants)
        assert score(problem, grants)[0] == best[0]
    solutions = [solve(problem)]
    monkeypatch.setattr(search, "_FEW_REJECTED", -1)  # the relaxed MILP alone chooses
    solutions.append(solve(problem))
    monkeypatch.setattr(placement._PlacementSearch, "run", lambda _, start, budget: start)
    solutions.append(solve(problem))  # and the exact MILP alone places
    for solution in solutions:
        assert (solution.status, score(problem, solution.grants)[PROVEN]) == ("optimal", best)


def crowded(demand=2, bidder=-1, **running):
    """A container runs on the larger of two nodes. A cheap bid fits only if it leaves."""
    nodes = [Node("a", "k", (5,), ((1,),)), Node("b", "k", (3,), ((1,),))]
    old = Request("old", "cpu", 1, {"k": demand}, running=(Grant("a", 2),), whole=True, **running)
    bid = Request("bid", "cpu", 0.01, {"k": 4.5}, priority=bidder, whole=True)
    return Problem.of(["cpu"], ["cpu"], nodes, [old, bid], {"cpu": 0.5})


@pytest.mark.parametrize("way", EVERY_WAY, ids=str)
@pytest.mark.parametrize("demand", [1, 2, 3])
def test_a_lower_priority_does_not_move_a_steady_request_even_as_it_is_resized(demand, way):
    assert solve(crowded(demand, steady=True), **way).allocation == {"old": {"a": demand}}


@pytest.mark.parametrize("way", EVERY_WAY, ids=str)
def test_a_higher_priority_does_not_move_a_fixed_pin(way):
    problem = crowded(bidder=9, fixed=True, pinned=True)
    solution = solve(problem, **way)
    assert solution.allocation == {"old": {"a": 2}}
    assert not esp.fits(problem)


def test_other_requests_are_moved_to_make_room():
    moved = {"old": {"b": 2}, "bid": {"a": 4.5}}
    assert solve(crowded(pinned=True)).allocation == moved
    assert solve(crowded(bidder=0, steady=True)).allocation == moved


def test_a_fixed_request_that_is_outranked_is_rejected_and_told_what_it_lacks():
    problem = crowded(bidder=9, fixed=True)
    solution = solve(problem)
    assert solution.admitted == ("bid",)
    lack = esp.explain(problem, solution, "old")
    assert (lack.node, lack.free, lack.needed, lack.outranked) == ("a", 0.5, 2, True)
    elsewhere = replace(solution, grants={"old": (Grant("b", 2),)}, value=1)
    with pytest.raises(esp.VerificationError, match="old is fixed"):
        esp.verify(problem, elsewhere)


def test_a_problem_file_keeps_both_keys():
    problem = crowded(fixed=True, steady=True)
    assert Problem.from_dict(problem.to_dict()) == problem


@pytest.mark.parametrize("seed", range(24))
def test_no_allocation_is_better(seed):
    problem = staying(small_problem(seed), seed)
    for grants in check_against_every_allocation(problem)[::7][:5]:
        for name, lack in explain_all(
            problem, Solution("o-esp", "feasible", 0, None, 0, grants)
        ).items():
            ways = options(problem, problem.request[name])
            assert (lack is None) == any(fits(problem, grants | {name: way}) for way in ways)


@pytest.mark.parametrize("seed", range(8))
def test_every_route_agrees_with_the_formulation(seed, monkeypatch):
    check_against_the_formulation(staying(medium_problem(seed), seed), monkeypatch)
