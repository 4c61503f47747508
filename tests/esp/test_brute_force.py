"""O-ESP and its explanations, against every possible allocation of small hardware problems."""

import pytest

from sledge.esp import Solution, explain, explain_all, solve
from tests.esp.small_problems import allocations, fits, options, score, small_problem, varied


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(160))
def test_no_allocation_is_better_by_the_order_of_objectives(seed):
    problem = varied(small_problem(seed), seed, plain=100)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert fits(problem, solution.grants)
    assert score(problem, solution.grants) == min(score(problem, a) for a in allocations(problem))
    assert solve(problem.with_running(solution.grants)).grants == solution.grants


@pytest.mark.parametrize("seed", range(25))
def test_objectives_hold_whatever_the_magnitudes_of_values(seed):
    problem = small_problem(seed, values=(1e12, 1e12 - 1, 5e11, 0.001, 0.1, 0.2, 0.3, 1 / 3))
    solution = solve(problem)
    assert solution.status == "optimal"
    assert score(problem, solution.grants) == min(score(problem, a) for a in allocations(problem))


@pytest.mark.parametrize("seed", range(90))
def test_a_shortfall_is_given_exactly_when_a_request_does_not_fit(seed):
    problem = varied(small_problem(seed), seed, plain=50)
    for grants in allocations(problem)[::7][:10]:
        solution = Solution("o-esp", "feasible", 0, None, 0, grants)
        shortfalls = explain_all(problem, solution)
        assert shortfalls.keys() == problem.request.keys() - grants.keys()
        for request in (r for r in problem.requests if r.name not in grants):
            ways = options(problem, request)
            shortfall = explain(problem, solution, request.name)
            assert shortfall == shortfalls[request.name]
            assert (shortfall is None) == any(
                fits(problem, grants | {request.name: w}) for w in ways
            )
            if shortfall:
                assert 0 <= shortfall.free < shortfall.needed
                assert {name for name, _ in shortfall.holders} <= set(grants)
