"""What an operator sees of an admission on radios and cores."""

import subprocess
import sys
from dataclasses import replace

import pytest

from benchmarks.solvers.testbeds import arena
from sledge.errors import InputError
from sledge.esp import (
    Device,
    Grant,
    Mode,
    Node,
    Problem,
    Request,
    Shortfall,
    Solution,
    VerificationError,
    explain,
    loads,
    solve,
    verify,
)
from sledge.esp.hardware import search
from tests.esp.small_problems import RESOURCES, TYPES, allocations, fits, score, small_problem
from tests.rigs.labs import ARENA

LTE = Mode("lte", (3,) * 16 + (2,), {"compute": 1}, seats=2)
RADIO = Device("x310", (LTE, Mode("wifi", (1,))))
EDGE = Node("edge", "d1", (5, 100), ((0.02, 0, 1, 0), (0, 0, 0, 1)), (RADIO,))
SERVER = replace(EDGE, name="server", devices=())


def lab(*requests, nodes=(EDGE,)):
    return Problem.of(
        RESOURCES, TYPES, nodes, requests, {"transcode": 0.01, "cache": 1}, {"channels": 1}
    )


def ask(name, type, amount, value=1, **rest):
    return Request(name, type, value, {"d1": amount}, **rest)


@pytest.mark.parametrize(("asked", "granted"), [(1, 2), (4, 5), (24, 24), (25, 26), (49, 50)])
def test_resource_blocks_come_in_whole_groups(asked, granted):
    assert solve(lab(ask("ls", "lte", asked))).allocation == {"ls": {"edge": granted}}


@pytest.mark.parametrize(("asked", "granted"), [(0.07, 0.07), (1.15, 1.15), (1.501, 1.51)])
def test_cores_are_rounded_up_to_a_clean_step(asked, granted):
    assert solve(lab(ask("tc", "transcode", asked))).allocation == {"tc": {"edge": granted}}


def test_a_grown_request_stays_on_its_node_and_spills_over():
    grown = ask("tc", "transcode", 4, running=(Grant("server", 1),))
    neighbour = ask("other", "transcode", 2, running=(Grant("server", 2),))
    solution = solve(lab(grown, neighbour, nodes=(EDGE, SERVER)))
    assert set(solution.allocation["tc"]) == {"edge", "server"}
    assert solution.grants["other"] == neighbour.running


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp"])
@pytest.mark.parametrize("time_limit", [None, 0])
def test_a_pin_outlasts_any_value_and_any_deadline(algorithm, time_limit):
    pinned = ask("old", "transcode", 4, running=(Grant("edge", 1),), pinned=True)
    rival = ask("new", "transcode", 3, 1e12, running=(Grant("edge", 3),))
    assert solve(lab(pinned, rival), algorithm, time_limit=time_limit).admitted == ("old",)


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp"])
@pytest.mark.parametrize("time_limit", [None, 0])
@pytest.mark.parametrize("held", [5, 4])
def test_pins_that_lost_their_node_do_not_evict_an_intact_one(algorithm, time_limit, held):
    low = ask("low", "transcode", 5, running=(Grant("edge", held),), pinned=True)
    high = (ask(n, "transcode", 2, 9, running=(Grant("gone", 2),), pinned=True) for n in "ab")
    assert solve(lab(*high, low), algorithm, time_limit=time_limit).admitted == ("low",)


def test_a_pin_that_lost_its_node_still_comes_before_any_value():
    pinned = ask("pin", "transcode", 5, running=(Grant("gone", 5),), pinned=True)
    rival = ask("rival", "transcode", 5, 9, running=(Grant("edge", 5),))
    assert solve(lab(pinned, rival)).admitted == ("pin",)


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp", "coupling-blind"])
@pytest.mark.parametrize("type", ["lte", "transcode", "continuous"])
def test_a_request_is_granted_nothing_on_a_node_that_it_excludes(algorithm, type):
    excluding = {"a": {"edge"}, "b": {"twin"}, "c": {"edge", "twin"}}
    requests = (
        ask(name, "lte" if type == "lte" else "transcode", 2, excluded_nodes=frozenset(nodes))
        for name, nodes in excluding.items()
    )
    problem = lab(*requests, nodes=(EDGE, replace(EDGE, name="twin")))
    if type == "continuous":
        problem = replace(problem, steps={})
    solution = solve(problem, algorithm, epsilon=1)
    assert solution.allocation == {"a": {"twin": 2}, "b": {"edge": 2}}
    assert explain(problem, solution, "c").kind == "absent"
    swapped = {"a": solution.grants["b"], "b": solution.grants["a"]}
    with pytest.raises(VerificationError, match="a in d1 is on edge, which it excludes"):
        verify(problem, replace(solution, grants=swapped))


@pytest.mark.parametrize("algorithm", ["v-esp", "dc-esp"])
@pytest.mark.parametrize("seed", range(25))
def test_approximations_keep_pins_and_then_stay_put(algorithm, seed):
    problem = small_problem(seed)
    solution = solve(problem, algorithm, epsilon=1)
    assert fits(problem, solution.grants)
    assert score(problem, solution.grants)[0] == min(
        score(problem, a)[0] for a in allocations(problem)
    )
    assert (
        solve(problem.with_running(solution.grants), algorithm, epsilon=1).grants == solution.grants
    )


@pytest.mark.parametrize("seed", range(25))
def test_placing_cluster_by_cluster_is_best_for_the_admission(seed, monkeypatch):
    monkeypatch.setattr(search, "_FEW_REJECTED", -1)
    problem = small_problem(seed)
    grants = solve(problem).grants
    rivals = (a for a in allocations(problem) if a.keys() == grants.keys())
    assert score(problem, grants) == min(score(problem, a) for a in rivals)


def test_a_crowded_arena_is_decided_the_same_way_every_time():
    problem = arena(1, 30, seed=1)
    solution = solve(problem)
    assert solution.status == "optimal"
    assert (
        solve(problem).grants
        == solve(problem.with_running(solution.grants)).grants
        == solution.grants
    )


@pytest.mark.slow
def test_planning_arena_loads_no_numerical_library():
    script = """
import sys
import sledge
with sledge.Controller(sledge.MockLab()) as controller:
    print(controller.plan(sledge.load_testbed(sys.argv[1])).solution.status)
print(*{"numpy", "highspy"} & sys.modules.keys())
"""
    printed = subprocess.check_output([sys.executable, "-c", script, ARENA], text=True)
    assert printed.split() == ["optimal"]


@pytest.mark.slow
def test_nothing_to_decide_loads_no_solver():
    script = """
import sys
from sledge.esp import *
request = Request("r", "t", 1, {"k": 1}, running=(Grant("n", 1),))
print(solve(Problem.of("t", "t", [Node("n", "k", (1,), ((1,),))], [request])).status)
print(*{"numpy", "highspy"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["optimal"]


@pytest.mark.parametrize("algorithm", ["o-esp", "v-esp", "dc-esp", "coupling-blind"])
def test_an_empty_testbed_admits_nothing(algorithm):
    stranded = ask("tc", "transcode", 1, running=(Grant("gone", 1),))
    assert solve(lab(), algorithm).admitted == ()
    assert solve(lab(stranded, nodes=()), algorithm).admitted == ()
    assert solve(lab(ask("ls", "lte", 51)), algorithm).admitted == ()


def test_users_of_a_radio_share_its_idle_cost():
    problem = lab(ask("a", "lte", 30), ask("b", "lte", 15))
    assert loads(problem, solve(problem)) == {
        "edge": {"compute": {"a": 1.1, "b": 0.8}, "storage": {}}
    }


@pytest.mark.parametrize(
    ("winners", "loser", "expected"),
    [
        ([("lte", 30)], ("transcode", 4), ("d1", "resource", "compute", 3.4, 4, (("w0", 1.6),))),
        ([("transcode", 4)], ("lte", 9), ("d1", "resource", "compute", 1, 1.18, (("w0", 4),))),
        ([("lte", 30)], ("lte", 21), ("d1", "grains", "lte", 20, 21, (("w0", 30),))),
        ([("lte", 30)], ("wifi", 1), ("d1", "device", "wifi", 0, 1, (("w0", 1),))),
        ([("lte", 3)] * 2, ("lte", 3), ("d1", "seats", "lte", 0, 1, (("w0", 1), ("w1", 1)))),
    ],
)
def test_a_rejection_names_what_binds_and_who_holds_it(winners, loser, expected):
    problem = lab(*(ask(f"w{i}", *w, 9) for i, w in enumerate(winners)), ask("loser", *loser))
    assert explain(problem, solve(problem), "loser") == Shortfall(*expected)


def test_a_rejection_names_a_spent_pool_or_a_cluster_without_the_hardware():
    links = (
        ask(name, "wifi", 1, value, claims={"channels": 1}) for name, value in [("a", 2), ("b", 1)]
    )
    problem = lab(
        *links, Request("c", "lte", 1, {"d2": 3}), nodes=(EDGE, replace(EDGE, name="twin"))
    )
    solution = solve(problem)
    assert explain(problem, solution, "b") == Shortfall(None, "pool", "channels", 0, 1, (("a", 1),))
    assert explain(problem, solution, "c") == Shortfall("d2", "absent", "lte", 0, 3)


def test_cores_that_a_request_cannot_reach_are_not_called_free():
    busy = ask("tc", "transcode", 4.5, running=(Grant("edge", 4.5),))
    spare = replace(EDGE, name="spare")
    link = ask("vs", "wifi", 1, running=(Grant("spare", 1, "x310", (1,)),))
    problem = lab(busy, link, ask("ls", "lte", 3), nodes=(EDGE, spare))
    running = Solution("o-esp", "feasible", 2, None, 0, {"tc": busy.running, "vs": link.running})
    shortfall = explain(problem, running, "ls")
    assert (shortfall.name, shortfall.free, shortfall.needed) == ("compute", 0.5, 1.06)


def on_radio(*grains):
    return (Grant("edge", sum(grains), "x310", grains),)


@pytest.mark.parametrize(
    ("grants", "fault"),
    [
        ({"a": on_radio(3)}, "needs 5 and holds 3"),
        ({"a": on_radio(3, 3, 2)}, "needs 5 and holds 8"),
        ({"a": on_radio(5)}, "grains do not make up"),
        ({"a": (Grant("edge", 5),)}, "no device"),
        ({"a": on_radio(3, 2), "b": on_radio(3, 2)}, "grains that it does not have"),
        ({name: on_radio(3, 3) for name in "abc"}, "3 users and 2 seats"),
        ({"a": on_radio(3, 2), "vs": on_radio(1)}, "two modes"),
        ({"vs": on_radio(1)}, "2 of 1 channels"),
        ({"a": on_radio(3, 2), "tc": (Grant("edge", 4),)}, "uses 5.1 of 5 compute"),
        ({"tc": (Grant("edge", 3.995), Grant("server", 0.005))}, "no multiple"),
        ({"tc": (Grant("edge", 5), Grant("server", -1))}, "holds -1"),
        ({"tc": (Grant("server", 2), Grant("server", 2))}, "two grants in one place"),
        ({"a": on_radio(3) + on_radio(2)}, "two grants in one place"),
        ({"tc": (Grant("gone", 4),)}, "does not exist"),
        ({"stranger": ()}, "no request"),
        ({}, "adds up to 0"),
    ],
)
def test_the_verifier_refuses(grants, fault):
    others = ask("vs", "wifi", 1, claims={"channels": 2}), ask("tc", "transcode", 4)
    problem = lab(*(ask(name, "lte", 5) for name in "abc"), *others, nodes=(EDGE, SERVER))
    with pytest.raises(VerificationError, match=fault):
        verify(problem, Solution("o-esp", "feasible", 1, None, 0, grants))


@pytest.mark.parametrize(
    "option", [{"algorithm": "esp"}, {"epsilon": -1}, {"time_limit": float("nan")}]
)
def test_a_senseless_option_is_bad_input(option):
    with pytest.raises(InputError):
        solve(lab(), **option)
