"""`place_over_time`: one placement for each request, which holds whoever else is present."""

import random
from dataclasses import replace

import pytest

from sledge.esp import Grant, Node, Problem, Request
from sledge.esp.algorithms import place_over_time
from tests.esp.small_problems import fits, options, small_problem, with_reserves, with_staying


def holds(problem, moments, grants):
    return all(fits(problem, {n: grants[n] for n in moment if n in grants}) for moment in moments)


def containers(*names, **fixed):
    """Two nodes that hold one container each."""
    nodes = [Node(name, "k", (1,), ((1,),)) for name in "ab"]
    requests = [Request(name, "cpu", 1, {"k": 1}, whole=True) for name in (*names, *fixed)]
    requests = [
        replace(r, fixed=True, running=(Grant(fixed[r.name], 1),)) if r.name in fixed else r
        for r in requests
    ]
    return Problem.of(["cpu"], ["cpu"], nodes, requests)


@pytest.mark.parametrize("seed", range(24))
def test_a_placement_is_found_exactly_if_there_is_one(seed):
    rng, problem = random.Random(seed), with_staying(with_reserves(small_problem(seed), seed), seed)
    requests = (replace(r, claims={}) for r in problem.requests)
    alone = (r for r in requests if any(fits(problem, {r.name: w}) for w in options(problem, r)))
    problem = replace(problem, requests=tuple(alone))
    moments = [[name for name in problem.request if rng.random() < 0.5] for _ in range(3)]
    moments += [[name] for name in problem.request]
    found = [{}]
    for request in problem.requests:
        tried = (g | {request.name: way} for g in found for way in options(problem, request))
        found = [grants for grants in tried if holds(problem, moments, grants)]
    grants = place_over_time(problem, moments[:3])
    assert (grants is not None) == bool(found)
    assert not found or (
        grants.keys() == problem.request.keys() and holds(problem, moments, grants)
    )


def test_each_moment_may_fit_although_no_one_placement_does():
    assert place_over_time(containers("x", "y", "z"), ["xy", "yz", "zx"]) is None


def test_a_later_moment_decides_where_a_request_goes_in_an_earlier_one():
    problem, moments = containers("x", "y", z="b"), ["xy", "yz"]
    grants = place_over_time(problem, moments)
    assert {name: held[0].node for name, held in grants.items()} == {"x": "b", "y": "a", "z": "b"}
    with pytest.raises(TimeoutError):
        place_over_time(problem, moments, time_limit=0)
