"""The PuLP formulation on HiGHS and CBC. `make test-pulp4` runs this file again under PuLP 4."""

import random
from dataclasses import replace

import pulp
import pytest

from sledge.errors import InputError
from sledge.esp import Grant, Node, Problem, Request, formulate, solve
from sledge.esp.formulation import Formulation
from tests.esp.small_problems import allocations, fits, medium_problem, score, small_problem, varied

pytestmark = pytest.mark.filterwarnings("ignore:PULP_CBC_CMD is deprecated")
HAS_CBC = not {"COIN_CMD", "PULP_CBC_CMD"}.isdisjoint(pulp.listSolvers(onlyAvailable=True))
CBC = [pytest.mark.slow, pytest.mark.skipif(not HAS_CBC, reason="CBC is not installed")]
on_both = pytest.mark.parametrize("solver", ["highs", pytest.param("cbc", marks=CBC)])


def paper_problem(seed, nodes=6, requests=12):
    """A continuous problem, in which shares have no round figures."""
    rng, types = random.Random(seed), ("network", "storage", "compute")

    def node(name, cluster):
        matrix = [[1 if z == t else rng.uniform(0, 0.3) for t in types] for z in types]
        return Node(name, cluster, tuple(rng.uniform(20, 60) for _ in types), matrix)

    def request(name):
        demand = {cluster: rng.uniform(5, 50) for cluster in "ab"}
        return Request(name, rng.choice(types), rng.uniform(1, 100), demand)

    return Problem.of(
        types,
        types,
        (node(f"n{d}", "ab"[d % 2]) for d in range(nodes)),
        (request(f"r{r}") for r in range(requests)),
    )


def cores(*requests):
    return Problem.of(["cpu"], ["cpu"], [Node("n", "k", (1,), ((1,),))], requests)


@on_both
@pytest.mark.parametrize("seed", range(18))
def test_no_allocation_is_better_by_the_order_of_objectives(seed, solver):
    problem = varied(small_problem(seed), seed, plain=9)
    solution = solve(problem, solver=solver)
    assert solution.status == "optimal"
    assert fits(problem, solution.grants)
    assert score(problem, solution.grants) == min(score(problem, a) for a in allocations(problem))
    assert solve(problem.with_running(solution.grants), solver=solver).grants == solution.grants


@on_both
@pytest.mark.parametrize("seed", range(4))
def test_the_papers_problem_has_the_native_optimum_and_then_stays_put(seed, solver):
    problem = paper_problem(seed)
    solution = solve(problem, solver=solver)
    assert (solution.status, solution.admitted) == ("optimal", solve(problem).admitted)
    assert solve(problem.with_running(solution.grants), solver=solver).grants == solution.grants


@pytest.mark.parametrize("seed", range(9))
def test_the_optimum_of_the_model_is_the_admitted_value(seed):
    problem = varied(medium_problem(seed), seed, plain=3)
    model = formulate(problem)
    model.solve(pulp.HiGHS(msg=False, gapRel=0))
    assert pulp.value(model.objective) == pytest.approx(solve(problem).value)


def test_the_papers_problem_has_the_papers_constraints_and_no_others():
    model = formulate(paper_problem(0, nodes=2, requests=1))
    assert {variable.name for variable in model.variables()} == {
        *("y_r0", "sigma_r0_n0", "sigma_r0_n1")
    }
    assert {constraint.name for constraint in model.constraints()} == {
        *(f"eq2_demand_r0_{k}" for k in "ab"),
        *(f"eq3_capacity_n{d}_{z}" for d in "01" for z in ("network", "storage", "compute")),
    }


@on_both
def test_a_constraint_that_is_added_to_the_formulation_is_obeyed(solver, monkeypatch):
    def at_most_one(self):
        self.require(pulp.lpSum(self.y.values()) <= 1, "at_most_one")

    monkeypatch.setattr(Formulation, "_pools", at_most_one)
    problem = cores(*(Request(f"r{value}", "cpu", value, {"k": 0.1}) for value in range(3)))
    assert solve(problem, solver=solver).admitted == ("r2",)


@on_both
def test_names_may_be_any_text(solver):
    names = "a b", "a-b", "a_b", "é: <= 1", "x" * 300, "x" * 301
    problem = cores(*(Request(name, "cpu", 1 + i, {"k": 0.25}) for i, name in enumerate(names)))
    assert solve(problem, solver=solver).admitted == names[2:]


@on_both
def test_a_request_that_fits_only_within_the_solvers_tolerance_is_not_admitted(solver):
    problem = cores(Request("over", "cpu", 9, {"k": 1 + 2e-8}), Request("in", "cpu", 1, {"k": 0.5}))
    assert solve(problem, solver=solver).admitted == ("in",)


@on_both
def test_with_no_time_what_runs_is_kept(solver):
    running = Request("old", "cpu", 1, {"k": 1}, running=(Grant("n", 1),))
    problem = cores(running, Request("new", "cpu", 9, {"k": 1}))
    solution = solve(problem, solver=solver, time_limit=0)
    assert (solution.status, solution.grants) == ("feasible", {"old": running.running})


@on_both
def test_problems_with_nothing_to_decide(solver):
    assert solve(cores(), solver=solver).grants == {}
    homeless = replace(cores(Request("r", "cpu", 1, {"k": 1})), nodes=())
    assert solve(homeless, solver=solver).status == "optimal"
    assert solve(cores(Request("r", "cpu", 0, {})), solver=solver).admitted == ("r",)


def test_a_solver_that_is_missing_or_does_not_suit_the_algorithm_is_refused():
    with pytest.raises(InputError, match=r'no solver "hihgs". Choose from: native, .*highs'):
        solve(cores(), solver="hihgs")
    with pytest.raises(InputError, match="Only o-esp can run on"):
        solve(cores(), "v-esp", solver="highs")
