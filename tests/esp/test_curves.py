"""Piecewise-linear collateral: every solver against every allocation, and the problem file."""

import random
from dataclasses import replace
from itertools import combinations

import pytest

from sledge import esp
from sledge.errors import InputError
from sledge.esp import Curve, Grant, Node, Problem, Request, Solution
from tests.esp.small_problems import allocations, fits, options, score, small_problem, varied

PROVEN = slice(3)  # pins, each priority's value and evictions, and disturbance
CONVEX, CONCAVE = ((24, 0.5), (48, 3)), ((10, 2), (50, 3))


def with_curves(problem, seed):
    """Curves of any shape, flat pieces included, in numbers that floats hold exactly."""
    rng = random.Random(f"curves {seed}")

    def curve(type, resource, width, height):
        total, load, points = 0, 0, []
        for _ in range(rng.randint(1, 4)):
            total += width * rng.choice([1, 2])
            load += height * rng.choice([0, 1, 1, 2, 5])
            points.append((total, load))
        return Curve(type, resource, tuple(points))

    shapes = [
        ("lte", "compute", 2, 0.25),
        ("wifi", "compute", 1, 0.25),
        ("transcode", "compute", 0.5, 0.5),
        ("transcode", "storage", 1, 1),
        ("cache", "compute", 2, 0.25),
    ]
    nodes = (
        replace(node, curves=tuple(curve(*shape) for shape in shapes if rng.random() < 0.6))
        for node in problem.nodes
    )
    return replace(problem, nodes=tuple(nodes))


def curved(seed):
    return with_curves(varied(small_problem(seed), seed, plain=15), seed)


def cells(points, cores, *demands):
    """Two nodes with this curve, and a request for each of `demands`, in any amounts."""
    curves = (Curve("lte", "compute", points),)
    nodes = [Node(name, "k", (cores,), ((9,),), curves=curves) for name in "ab"]
    requests = [Request(f"r{i}", "lte", 1, {"k": amount}) for i, amount in enumerate(demands)]
    return Problem.of(["compute"], ["lte"], nodes, requests)


@pytest.mark.parametrize("seed", range(30))
def test_every_solver_is_as_good_as_every_allocation(seed):
    problem = curved(seed)
    possible = allocations(problem)
    best = min(score(problem, grants) for grants in possible)
    for solver in "native", "highs":
        solution = esp.solve(problem, solver=solver)
        assert solution.status == "optimal"
        assert fits(problem, solution.grants)
        assert score(problem, solution.grants)[PROVEN] == best[PROVEN]
    for algorithm in "v-esp", "dc-esp":
        assert fits(problem, esp.solve(problem, algorithm).grants)
    admissions = set(map(frozenset, possible))
    for size in range(1, len(problem.requests) + 1):
        for names in map(frozenset, combinations(problem.request, size)):
            assert esp.fits(problem.only(names)) == (names in admissions)


@pytest.mark.parametrize("seed", range(30))
def test_a_shortfall_is_given_exactly_when_a_request_does_not_fit(seed):
    problem = curved(seed)
    for grants in allocations(problem)[::7][:10]:
        solution = Solution("o-esp", "feasible", 0, None, 0, grants)
        for name, lack in esp.explain_all(problem, solution).items():
            ways = options(problem, problem.request[name])
            assert (lack is None) == any(fits(problem, grants | {name: way}) for way in ways)
            assert lack is None or 0 <= lack.free < lack.needed


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp"])
@pytest.mark.parametrize(
    ("points", "cores", "most"),
    [(CONVEX, 1.75, 36), (CONVEX, 5.5, 72), (CONCAVE, 1, 5), (CONCAVE, 2.5, 30)],
)
def test_nodes_carry_what_their_curve_allows_and_no_more(points, cores, most, algorithm):
    assert len(esp.solve(cells(points, cores, most + 1, most - 1), algorithm).admitted) == 2
    assert len(esp.solve(cells(points, cores, most + 1, most - 0.99), algorithm).admitted) == 1


def test_requests_share_a_curves_load_by_their_amounts():
    problem = cells(CONVEX, 3, 12, 36)
    grants = {"r0": (Grant("a", 12),), "r1": (Grant("a", 36),)}
    solution = Solution("o-esp", "feasible", 2, None, 0, grants)
    esp.verify(problem, solution)
    assert esp.loads(problem, solution)["a"]["compute"] == {"r0": 0.75, "r1": 2.25}
    with pytest.raises(esp.VerificationError, match=r"a uses 3 of 2\.9 compute"):
        esp.verify(cells(CONVEX, 2.9, 12, 36), solution)


def test_a_problem_file_keeps_its_curves():
    problem = cells(CONVEX, 3, 12)
    document = problem.to_dict()
    assert document["nodes"][0]["curves"] == [
        {"type": "lte", "resource": "compute", "points": [[24, 0.5], [48, 3]]}
    ]
    assert Problem.from_dict(document) == problem


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"points": []}, "at least one"),
        ({"points": [[0, 1]]}, "must be above 0"),
        ({"points": [[24, 1], [24, 2]]}, "must be above 24"),
        ({"points": [[24, 1], [48, 0.5]]}, "cannot take less"),
        ({"points": [[24]]}, "expected 2 numbers"),
        ({"resource": "cpu"}, 'no resource "cpu"'),
        ({}, "is repeated"),
    ],
)
def test_a_bad_curve_is_refused_with_its_place(keys, complaint):
    document = cells(CONVEX, 3, 12).to_dict()
    curves = document["nodes"][1]["curves"]
    curves.append(curves[0] | keys)
    with pytest.raises(InputError, match=complaint) as refusal:
        Problem.from_dict(document)
    assert refusal.value.mistakes[0].path[:4] == ("nodes", 1, "curves", 1)
