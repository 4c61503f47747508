"""Requests that reserve a fixed amount on each of their nodes, and those that must be whole."""

from dataclasses import replace

import pytest

from sledge.esp import Grant, Shortfall, Solution, VerificationError, explain, loads, solve, verify
from tests.esp.test_hardware import EDGE, SERVER, ask, lab

BOTH = EDGE, SERVER


def storage(amount):
    return {node.name: {"storage": amount} for node in BOTH}


def test_a_split_request_reserves_on_each_of_its_nodes():
    problem = lab(ask("tc", "transcode", 8, reserves=storage(60)), nodes=BOTH)
    taken = loads(problem, solve(problem))
    assert [taken[node.name]["storage"] for node in BOTH] == [{"tc": 60}, {"tc": 60}]


def test_a_request_on_two_radios_of_one_node_reserves_once():
    twice = replace(EDGE, devices=(*EDGE.devices, replace(EDGE.devices[0], name="second")))
    problem = lab(ask("ls", "lte", 60, reserves=storage(100), whole=True), nodes=(twice,))
    solution = solve(problem)
    assert len(solution.grants["ls"]) == 2
    assert loads(problem, solution)["edge"]["storage"] == {"ls": 100}


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp"])
@pytest.mark.parametrize("steps", [{"transcode": 0.01}, {}])
def test_what_is_left_on_two_nodes_is_not_pooled_for_a_reserve(algorithm, steps):
    requests = (ask(f"r{i}", "transcode", 1, 1 + i, reserves=storage(60)) for i in range(12))
    problem = replace(lab(*requests, nodes=BOTH), steps=steps)
    solution = solve(problem, algorithm, epsilon=1)
    assert solution.admitted == ("r10", "r11")
    lack = explain(problem, solution, "r0")
    assert (lack.name, lack.free, lack.needed) == ("storage", 40, 60)


def test_a_whole_request_is_told_of_the_node_that_comes_nearest():
    a, b = (
        ask(name, "transcode", cores, running=(Grant(node, cores),), pinned=True, whole=True)
        for name, node, cores in [("a", "edge", 3), ("b", "server", 2.5)]
    )
    problem = lab(a, b, ask("new", "transcode", 4, whole=True), nodes=BOTH)
    assert explain(problem, solve(problem), "new") == Shortfall(
        "d1", "resource", "compute", 2.5, 4, (("b", 2.5),), node="server"
    )


@pytest.mark.parametrize(
    ("keys", "fault"),
    [({"whole": True}, "must be whole"), ({"reserves": storage(101)}, "uses 101 of 100 storage")],
)
def test_the_verifier_refuses(keys, fault):
    problem = lab(ask("tc", "transcode", 2, **keys), nodes=BOTH)
    grants = {"tc": (Grant("edge", 1), Grant("server", 1))}
    with pytest.raises(VerificationError, match=fault):
        verify(problem, Solution("o-esp", "feasible", 1, None, 0, grants))
