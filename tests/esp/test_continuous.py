"""The paper's own problem, with continuous amounts, under every algorithm."""

import random
from dataclasses import replace
from threading import Event

import numpy as np
import pytest

from sledge.errors import InputError
from sledge.esp import Node, Problem, Request, VerificationError, greedy, solve, verify
from sledge.esp.continuous import knapsack, region
from sledge.esp.continuous.clusters import ClusterRegions, Cuts
from sledge.esp.exact import has_regions
from sledge.esp.hardware import optimise as milp
from sledge.esp.time_budget import TimeBudget
from sledge.esp.virtual import virtualise
from sledge.experiments import generate
from sledge.experiments.studies import solve_as_printed

ENFORCEABLE = ["o-esp", "v-esp", "dc-esp"]


def awkward(seed):
    """With zero capacities and couplings, twin nodes, barred and costless types, and extra ones."""
    rng = random.Random(seed)
    resources = ["a", "b", "c"][: rng.randint(1, 3)]
    types = resources + ["x", "y"][: rng.randint(0, 2)]
    nodes = []
    for d in range(rng.randint(1, 7)):
        node = Node(
            f"n{d}",
            rng.choice("km"),
            tuple(rng.choice([0, 5, 10, 10, rng.uniform(1, 20)]) for _ in resources),
            tuple(
                tuple(rng.choice([0, 0.5, 1, 1, rng.random()]) for _ in types) for _ in resources
            ),
            barred=frozenset(rng.sample(types, rng.random() < 0.2)),
        )
        nodes.append(replace(nodes[-1], name=node.name) if nodes and rng.random() < 0.3 else node)
    requests = [
        Request(
            f"r{r}",
            rng.choice(types),
            rng.choice([0, 1, 2, 2.5, 7]),
            {
                k: rng.choice([0, 2.5, 5, 10, rng.uniform(0, 9)])
                for k in rng.choice(["k", "m", "km"])
            },
        )
        for r in range(rng.randint(1, 10))
    ]
    return Problem.of(resources, types, nodes, requests)


def rescaled(problem, seed):
    """The same problem, with each resource, each type and the values in a unit of its own."""
    rng = random.Random(seed)
    rows, columns = (
        [2.0 ** rng.randint(-10, 40) for _ in n] for n in (problem.resources, problem.types)
    )
    nodes = [
        replace(
            node,
            capacity=tuple(c * z for c, z in zip(node.capacity, rows, strict=True)),
            collateral=tuple(
                tuple(rate * z / t for rate, t in zip(row, columns, strict=True))
                for row, z in zip(node.collateral, rows, strict=True)
            ),
        )
        for node in problem.nodes
    ]
    unit, worth = dict(zip(problem.types, columns, strict=True)), 10.0 ** rng.randint(-3, 12)
    requests = [
        replace(r, value=r.value * worth, demand={k: a * unit[r.type] for k, a in r.demand.items()})
        for r in problem.requests
    ]
    return replace(problem, nodes=tuple(nodes), requests=tuple(requests))


def pooling_trap():
    """Together the nodes have 60 RBs and 60 GIPS, but at a GIPS for each RB they carry only 20."""
    types, coupling = ("network", "compute"), ((1, 0), (1, 1))
    nodes = [Node("radio", "k", (50, 10), coupling), Node("server", "k", (10, 50), coupling)]
    requests = [Request("big", "network", 9, {"k": 21}), Request("small", "network", 1, {"k": 20})]
    return Problem.of(types, types, nodes, requests)


@pytest.mark.parametrize("seed", range(60))
def test_both_exact_methods_agree_and_no_approximation_beats_them(seed):
    problem = awkward(seed)
    best = solve(problem)
    by_totals = milp.optimise(problem, TimeBudget())
    assert (best.status, by_totals.proven) == ("optimal", True)
    assert best.value == best.bound == float(problem.worth(by_totals.grants))
    for algorithm in "v-esp", "dc-esp":
        solution = solve(problem, algorithm, epsilon=0.5)
        verify(problem, solution)
        assert solution.value <= best.value


@pytest.mark.parametrize("seed", range(40))
def test_units_do_not_change_the_optimum(seed):
    problem = awkward(seed)
    solution = solve(rescaled(problem, seed))
    assert solution.status == "optimal"
    assert problem.worth(solution.admitted) == solve(problem).value


@pytest.mark.parametrize("seed", range(20))
def test_working_in_blocks_of_nodes_changes_no_grant(seed, monkeypatch):
    problem = awkward(seed) if seed else generate(40, 20, clusters=3)
    at_once = solve(problem)
    monkeypatch.setattr(region, "_BLOCK", 2)
    assert solve(problem).allocation == {
        name: pytest.approx(shares) for name, shares in at_once.allocation.items()
    }


@pytest.mark.parametrize("difference", [1, 1e-3, 1e-8, 1e-13, 1e-16, 0])
def test_leaving_out_far_candidates_loses_no_corner(difference, monkeypatch):
    """Resources that are used almost alike make the corners hard to compute."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(20, 3))

    def heights(node, far):
        monkeypatch.setattr(region, "_FAR", far)
        carried = region.Region([node], "abc", np.ones(3))
        return [carried.farthest(each).sum(axis=0) @ each for each in directions]

    usual = region._FAR
    for _ in range(100):
        rates = rng.uniform(0.1, 1, (3, 3))
        rates[1:] = rates[0] + rates[1:] * rng.choice([-0.1, 0.1], (2, 3)) * difference
        node = Node("n", "k", (1, 1, 1), tuple(map(tuple, rates)))
        assert heights(node, usual) == pytest.approx(heights(node, np.inf), abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_that_of_the_program_as_printed(seed):
    problem = generate(12, 20, clusters=3, span=2, load=4, seed=seed)
    admitted, proven = solve_as_printed(problem)
    assert proven
    assert solve(problem).value == problem.worth(admitted)


@pytest.mark.parametrize("seed", range(3))
def test_branch_and_cut_finishes_what_the_sweeps_leave(seed, monkeypatch):
    problem = generate(30, 25, clusters=3, seed=seed)
    if seed:  # values with no common unit leave no gap to round away
        problem = replace(
            problem, requests=tuple(replace(r, value=r.value**0.9) for r in problem.requests)
        )
    best = solve(problem).value
    monkeypatch.setattr(knapsack, "_WORK", 0)
    solution = solve(problem)
    assert (solution.status, solution.value) == ("optimal", best)


@pytest.mark.parametrize("algorithm", ENFORCEABLE)
def test_tiny_and_huge_requests_share_a_node(algorithm):
    node = Node("n", "k", (1e12, 1e-3), ((1, 1), (0, 1)))
    requests = [
        Request("huge", "a", 1e12, {"k": 9e11}),
        Request("rival", "a", 1e11, {"k": 9e11}),
        Request("speck", "a", 1e-3, {"k": 1e-3}),
        Request("other", "b", 0, {"k": 1e-3}),
    ]
    solution = solve(Problem.of("ab", "ab", [node], requests), algorithm)
    assert solution.allocation == {"huge": {"n": 9e11}, "speck": {"n": 1e-3}, "other": {"n": 1e-3}}


@pytest.mark.parametrize(("excess", "admitted"), [(0, 2), (1e-8, 1), (1e-6, 1)])
def test_an_exact_fit_is_admitted_and_a_hair_more_is_not(excess, admitted):
    requests = [Request("a", "t", 1, {"k": 0.1}), Request("b", "t", 1, {"k": 0.2 + excess})]
    problem = Problem.of("t", "t", [Node("n", "k", (0.3,), ((1,),))], requests)
    assert (
        len(solve(problem).admitted) == len(milp.optimise(problem, TimeBudget()).grants) == admitted
    )


def test_a_million_nodes_are_still_solved_by_their_regions():
    problem = generate(5)
    assert has_regions(replace(problem, nodes=problem.nodes * 200_000))


def test_each_request_lands_on_few_nodes():
    solution = solve(generate(200, 40, span=1, load=0.05))
    assert {len(shares) for shares in solution.allocation.values()} == {1}


@pytest.mark.parametrize("algorithm", ENFORCEABLE)
def test_no_time_at_all_still_gives_a_feasible_answer(algorithm):
    problem = generate(20, 20)
    solution = solve(problem, algorithm, time_limit=0)
    assert solution.status == "feasible"
    assert solution.admitted
    assert solution.bound is None or solution.bound >= solve(problem).value


@pytest.mark.parametrize("algorithm", ENFORCEABLE)
@pytest.mark.parametrize("steps", [{}, {"network": 0.01}])
def test_no_time_at_all_admits_the_one_request_that_fits(algorithm, steps, monkeypatch):
    monkeypatch.setattr(greedy, "_NODE_VISITS", 10)
    too_large = [Request(f"r{r}", "network", 9, {"k": 21}) for r in range(50)]
    trap = pooling_trap()
    problem = replace(trap, requests=(*too_large, trap.request["small"]), steps=steps)
    assert solve(problem, algorithm, time_limit=0).admitted == ("small",)


def test_a_long_list_of_requests_gets_a_good_admission_before_any_search():
    problem, stop = generate(20, 12_000), Event()

    def stop_at_the_first_admission(progress):
        if progress.value:
            stop.set()

    first = solve(problem, stop=stop, progress=stop_at_the_first_admission)
    regions = ClusterRegions(problem, TimeBudget())
    values = np.array([request.value for request in problem.requests], float)
    priced = knapsack.Knapsack(values, Cuts(regions), TimeBudget())
    priced.solve(exactly=False)
    assert 0.85 * priced.bound < first.value <= priced.bound
    assert 0.95 * priced.bound < priced.value <= priced.bound


@pytest.mark.parametrize("seed", range(4))
def test_hull_cuts_tighten_the_bound_and_keep_the_optimum(seed, monkeypatch):
    problem = generate(24, 24, clusters=8, span=2, load=3, seed=seed)
    best = solve(problem).value
    monkeypatch.setattr(knapsack, "_WORK", 0)
    assert solve(problem).value == best
    monkeypatch.setattr(knapsack.Knapsack, "_branch_and_cut", lambda *_: None)
    with_hulls = solve(problem).bound
    monkeypatch.setattr(Cuts, "hulls", lambda *_: [])
    assert best <= with_hulls < solve(problem).bound


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_stopped_search_keeps_its_best_and_an_honest_bound(share):
    problem, stop, heard, in_full = generate(40, 50), Event(), [], []
    best = solve(problem, progress=in_full.append)
    unproven = [progress for progress in in_full if progress.value != best.value]
    reports = 2 + round(share * (len(unproven) - 2))

    def listen(progress):
        heard.append(progress)
        if len(heard) == reports:
            stop.set()

    solution = solve(problem, stop=stop, progress=listen)
    assert solution.status == "feasible"
    assert (heard[reports - 1].value or 0) <= solution.value <= best.value <= solution.bound


def test_v_esp_drops_what_only_the_virtual_node_could_carry():
    solution = solve(pooling_trap(), "v-esp", epsilon=1)
    assert solution.allocation == {"small": {"radio": 10, "server": 10}}
    assert solution.details == {
        "epsilon": 1,
        "virtual_nodes": 1,
        "dropped": ["big"],
        "added": [],
    }


def test_a_larger_epsilon_merges_more_nodes_but_never_across_clusters():
    problem = generate(100)
    groups = [virtualise(problem, epsilon).members for epsilon in (0, 0.03, 0.1, 2)]
    assert 100 == len(groups[0]) > len(groups[1]) > len(groups[2]) > len(groups[3]) == 5
    assert sorted(name for group in groups[2] for name in group) == sorted(problem.node)
    assert all(len({problem.node[name].cluster for name in group}) == 1 for group in groups[3])


def test_virtual_nodes_serve_other_requests_but_not_other_nodes():
    virtual = virtualise(generate(30, 10), 0.2)
    later = generate(30, 20)
    assert (
        solve(later, "v-esp", virtual=virtual).grants == solve(later, "v-esp", epsilon=0.2).grants
    )
    with pytest.raises(InputError, match="other nodes"):
        solve(generate(31, 20), "v-esp", virtual=virtual)


@pytest.mark.parametrize("algorithm", ["v-esp", "dc-esp"])
def test_approximations_come_near_the_optimum(algorithm):
    problems = [generate(30, 30, clusters=3, seed=seed) for seed in range(2)]
    found = sum(solve(problem, algorithm).value for problem in problems)
    assert found >= 0.95 * sum(solve(problem).value for problem in problems)


def test_dc_esp_reports_its_way_to_agreement():
    nodes = [Node(k, k, (1,), ((1,),)) for k in "ab"]
    requests = [Request("both", "t", 3, {"a": 1, "b": 1}), Request("one", "t", 2, {"a": 1})]
    solution = solve(Problem.of("t", "t", nodes, requests), "dc-esp")
    first, *_, last = residuals = solution.details["residuals"]
    assert solution.admitted == ("both",)
    assert (solution.details["rounds"], solution.details["converged"]) == (len(residuals), True)
    assert first["primal"] > last["primal"] == last["dual"] == 0
    assert len({entry["rho"] for entry in residuals}) > 1


def test_ignoring_coupling_overdraws_and_says_by_how_much():
    trap = pooling_trap()
    problem = replace(trap, nodes=trap.nodes[:1])
    solution = solve(problem, "coupling-blind")
    assert solution.status == "overprovisioned"
    overdraft = {"nodes": 1, "excess": 31, "worst_ratio": 4.1}
    assert solution.to_dict()["overprovisioning"] == {"compute": overdraft}
    with pytest.raises(VerificationError, match="radio uses 41 of 10 compute"):
        verify(problem, solution)
