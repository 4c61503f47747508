"""The problem file."""

import json
from functools import reduce
from operator import getitem

import pytest

from sledge.errors import InputError
from sledge.esp import Problem
from sledge.experiments import generate
from tests.esp.small_problems import small_problem, varied


def test_hardware_problems_survive_a_round_trip():
    for seed in range(30):
        problem = varied(small_problem(seed), seed, plain=15)
        assert Problem.from_dict(json.loads(json.dumps(problem.to_dict()))) == problem


def test_a_bare_problem_is_written_with_no_optional_key():
    document = generate(2, 2).to_dict()
    assert list(document) == ["version", "resources", "nodes", "requests"]
    assert list(document["nodes"][0]) == ["name", "cluster", "capacity", "collateral"]
    assert list(document["requests"][0]) == ["name", "type", "value", "demand"]


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        (("nodes", 1, "collateral", 2), [1, 2], "expected 3 numbers"),
        (("nodes", 1, "collateral"), [[1, 1, 1]], "expected 3 rows"),
        (("nodes", 0, "capacity", 1), float("nan"), "finite"),
        (("nodes", 0, "capacity", 1), float("inf"), "finite"),
        (("nodes", 0, "capacity", 1), 10**400, "from 1e-30 to"),
        (("nodes", 0, "capacity", 1), True, "expected a number"),
        (("nodes", 1, "name"), "n0", '"n0" is repeated'),
        (("nodes", 1, "capacty"), [], 'Did you mean "capacity"'),
        (("nodes", 1), None, "expected a mapping"),
        (("requests", 1, "name"), "r0", '"r0" is repeated'),
        (("requests", 0, "demand", "k0"), -1, "not negative"),
        (("requests", 0, "demand", "k9"), 1, 'there is no cluster "k9"'),
        (("requests", 0, "type"), "cpu", 'there is no type "cpu"'),
        (("requests", 0, "value"), "much", "expected a number"),
        (("requests", 0, "priority"), 1.5, "expected a whole number"),
        (("requests", 0, "priority"), True, "expected a whole number"),
        (("requests", 0, "whole"), "yes", "true or false"),
        (("requests", 0, "reserves", "n9"), {}, 'there is no node "n9"'),
        (("requests", 0, "reserves", "n0", "storge"), 1, 'Did you mean "storage"'),
        (("requests", 0, "reserves", "n0", "storage"), -1, "not negative"),
        (("resources", 1), "network", "repeated"),
        (("version",), 2, "version 1"),
    ],
)
def test_a_mistake_is_reported_where_it_is(path, value, cause):
    document = generate(2, 2).to_dict()
    document["requests"][0]["reserves"] = {"n0": {}}
    reduce(getitem, path[:-1], document)[path[-1]] = value
    with pytest.raises(InputError) as raised:
        Problem.from_dict(document)
    (mistake,) = raised.value.mistakes
    assert mistake.path == path
    assert cause in mistake.cause
