"""`group` and `beside`: requests that are admitted only together, or only on another's nodes."""

from dataclasses import replace
from itertools import combinations

import pytest

from sledge import esp
from sledge.errors import InputError
from sledge.esp import Grant, Node, Problem, Request, Solution, explain, explain_all, solve
from sledge.esp.algorithms import place_over_time
from tests.esp.small_problems import (
    medium_problem,
    small_problem,
    ties_hold,
    varied,
    with_staying,
    with_ties,
)
from tests.esp.test_formulation import paper_problem
from tests.esp.test_staying import (
    EVERY_WAY,
    check_against_every_allocation,
    check_against_the_formulation,
)


def tied(problem, seed):
    problem = varied(problem, seed // 2, plain=0) if seed % 2 else problem
    return with_ties(with_staying(problem, seed) if seed % 5 == 0 else problem, seed)


def edge(*requests, cores=(4, 4), steps=None):
    """Two nodes with cores, of which only the second has RBs."""
    identity = (1, 0), (0, 1)
    nodes = Node("a", "k", (cores[0], 0), identity), Node("b", "k", (cores[1], 50), identity)
    return Problem.of(["cpu", "rb"], ["cpu", "rb"], nodes, requests, steps)


def ask(name, type, amount, value=1, **keys):
    return Request(name, type, value, {"k": amount}, **keys)


@pytest.mark.parametrize("seed", range(40))
def test_no_allocation_is_better(seed):
    problem = tied(small_problem(seed), seed)
    check_against_every_allocation(problem)
    for name, lack in explain_all(problem, solve(problem)).items():
        request = problem.request[name]
        assert lack or not request.value
        assert not lack or (lack.member or name) in problem.ties.required([name])


@pytest.mark.parametrize("seed", range(10))
def test_every_route_agrees_with_the_formulation(seed, monkeypatch):
    check_against_the_formulation(tied(medium_problem(seed), seed), monkeypatch)


@pytest.mark.parametrize("seed", range(4))
def test_groups_in_the_papers_problem_have_the_best_value_of_any_set_that_fits(seed):
    plain = paper_problem(seed, requests=8)
    requests = (
        replace(r, group=f"g{i // 2}" if i < 6 else None) for i, r in enumerate(plain.requests)
    )
    problem = replace(plain, requests=tuple(requests))
    assert problem.continuous
    sets = (names for n in range(9) for names in combinations(problem.request, n))
    whole = (names for names in sets if ties_hold(problem, dict.fromkeys(names, ())))
    best = next(n for n in sorted(whole, key=plain.worth, reverse=True) if esp.fits(plain.only(n)))
    assert solve(problem).admitted == solve(problem, solver="highs").admitted == best
    for algorithm in "v-esp", "dc-esp":
        assert ties_hold(problem, solve(problem, algorithm).grants)


@pytest.mark.parametrize("seed", range(4))
def test_beside_in_the_papers_problem_has_the_value_of_the_formulation(seed):
    problem = with_ties(paper_problem(seed, requests=8), seed)
    native, reference = solve(problem), solve(problem, solver="highs")
    assert (native.status, native.value) == ("optimal", reference.value)


@pytest.mark.parametrize("way", EVERY_WAY[:-1], ids=str)
def test_the_values_of_a_group_add_up(way):
    group = ask("cell", "rb", 50, 0, group="g"), ask("app", "cpu", 8, 5, group="g")
    assert solve(edge(*group, ask("rival", "rb", 1, 4)), **way).admitted == ("cell", "app")
    assert solve(edge(*group, ask("rival", "rb", 1, 6)), **way).admitted == ("rival",)


@pytest.mark.parametrize("way", EVERY_WAY, ids=str)
def test_a_leader_goes_where_its_follower_can_be(way):
    problem = edge(ask("app", "cpu", 2, whole=True), ask("cell", "rb", 9, 2, beside="app"))
    assert solve(problem, **way).allocation == {"app": {"b": 2}, "cell": {"b": 9}}


def test_a_leader_does_not_need_its_follower_which_is_told_what_it_lacks():
    problem = edge(ask("cell", "rb", 9), ask("app", "cpu", 3, beside="cell"), cores=(8, 2))
    solution = solve(problem)
    assert solution.admitted == ("cell",)
    lack = explain(problem, solution, "app")
    assert (lack.member, lack.beside_on, lack.free, lack.needed) == ("app", ("b",), 2, 3)


def test_every_member_of_a_group_is_told_which_one_does_not_fit():
    problem = edge(ask("app", "cpu", 1, group="g"), ask("cell", "rb", 60, group="g"))
    lacks = explain_all(problem, solve(problem))
    assert {(lack.member, lack.name) for lack in lacks.values()} == {("cell", "rb")}
    problem = edge(ask("one", "cpu", 5, group="g"), ask("two", "cpu", 5, group="g"))
    lack = explain(problem, solve(problem), "one")
    assert (lack.member, lack.free, lack.holders) == ("two", 3, (("one", 5),))


@pytest.mark.parametrize(
    ("grants", "fault"),
    [
        ({"cell": (Grant("b", 9),)}, "cell is admitted without app"),
        ({"cell": (Grant("b", 9),), "app": (Grant("a", 1),)}, "app is on a, which does not carry"),
    ],
)
def test_the_verifier_refuses_a_broken_tie(grants, fault):
    problem = edge(ask("cell", "rb", 9, group="g"), ask("app", "cpu", 1, group="g", beside="cell"))
    with pytest.raises(esp.VerificationError, match=fault):
        esp.verify(problem, Solution("o-esp", "feasible", len(grants), None, 0, grants))


def test_a_circle_is_met_on_the_same_nodes_and_a_file_keeps_it():
    problem = edge(
        ask("app", "cpu", 2, beside="cell", group="g"), ask("cell", "rb", 9, beside="app")
    )
    assert Problem.from_dict(problem.to_dict()) == problem
    assert solve(problem).allocation == {"app": {"b": 2}, "cell": {"b": 9}}


@pytest.mark.parametrize(
    ("leader", "cause"),
    [
        ("cel", 'there is no request "cel". Did you mean "cell"?'),
        ("app", "app cannot be beside itself"),
        ("cell", "app beside cell beside app cannot be met: app asks in k, and cell does not"),
    ],
)
def test_a_tie_that_can_never_be_met_is_refused(leader, cause):
    problem = edge(ask("app", "cpu", 2, beside=leader), ask("cell", "rb", 0, beside="app"))
    for refuses in solve, esp.fits, lambda problem: Problem.from_dict(problem.to_dict()):
        with pytest.raises(InputError) as error:
            refuses(problem)
        assert str(error.value).startswith("requests[0].beside: ")
        assert str(error.value).endswith(cause)


def test_a_follower_is_on_its_leaders_nodes_even_if_they_are_never_present_together():
    problem = edge(ask("app", "cpu", 2, whole=True), ask("cell", "rb", 9, beside="app"))
    assert place_over_time(problem, [["app"], ["cell"]])["app"] == (Grant("b", 2),)
