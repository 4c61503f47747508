"""`fits` and `place_all`: whether all of a problem's requests can be admitted together."""

import random
from itertools import combinations

import pulp
import pytest

from sledge import esp
from sledge.errors import InputError
from sledge.esp.formulation import Formulation
from sledge.esp.hardware import packing
from tests.esp.small_problems import allocations, fits, medium_problem, small_problem, with_reserves
from tests.esp.test_reference import short_of_seats


@pytest.fixture(params=["every test", "the MILP alone"])
def route(request, monkeypatch):
    if request.param == "the MILP alone":
        monkeypatch.setattr(packing, "_greedily", lambda *_: None)
        monkeypatch.setattr(packing, "cluster_conflict", lambda *_: [])
        monkeypatch.setattr(packing, "place", lambda *_, **__: None)


@pytest.mark.parametrize("seed", range(16))
def test_a_set_of_requests_fits_exactly_if_some_allocation_has_it(seed, route):
    problem = with_reserves(small_problem(seed), seed)
    possible = {frozenset(grants) for grants in allocations(problem)}
    for size in range(len(problem.requests) + 1):
        for names in map(frozenset, combinations(problem.request, size)):
            grants = esp.place_all(problem.only(names))
            assert (grants is not None) == (names in possible)
            assert grants is None or (grants.keys() == names and fits(problem, grants))


@pytest.mark.parametrize("seed", range(8))
def test_requests_fit_until_the_formulation_must_reject_one(seed):
    problem = with_reserves(medium_problem(seed), seed)
    chosen = set()
    for name in random.Random(seed).sample(list(problem.request), len(problem.requests)):
        more = problem.only(chosen | {name})
        model = Formulation(more)
        model.lp.solve(pulp.HiGHS(msg=False))
        assert esp.fits(more) == all(y.value() > 0.5 for y in model.y.values())
        if esp.fits(more):
            chosen.add(name)


def test_with_no_time_only_a_cheap_test_can_say_yes(monkeypatch):
    two, three = (short_of_seats().only({f"r{i}" for i in range(n)}) for n in (2, 3))
    assert esp.fits(two, time_limit=0)
    assert not esp.fits(three)
    monkeypatch.setattr(packing, "_greedily", lambda *_: None)
    monkeypatch.setattr(packing, "place", lambda *_, **__: None)
    assert esp.fits(two)
    assert not esp.fits(two, time_limit=0)
    with pytest.raises(InputError, match="time limit"):
        esp.fits(two, time_limit=-1)
