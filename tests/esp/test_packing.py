"""Clusters that are crowded with whole containers: the local search, and the bound from totals."""

import random
import signal
from dataclasses import replace
from threading import Event

import pytest

from benchmarks.solvers.testbeds import classroom, with_priorities
from sledge import esp
from sledge.esp.hardware import crowded, model
from sledge.esp.verifier import faults
from tests.esp.small_problems import allocations, score, small_problem, varied


@pytest.fixture
def no_assignment_milp(monkeypatch):
    """Fail if a MILP is asked to choose a node for each container."""
    monkeypatch.setattr(
        model.AdmissionModel, "_choose_nodes", lambda *_: pytest.fail("the slow MILP was built")
    )


def after_batches(problem, count):
    """The best solution after so many batches of the local search, which no clock decides."""
    stop, reports = Event(), []

    def listen(progress):
        if progress.stage == "packing":
            reports.append(progress)
        if len(reports) >= count or (reports and progress.stage == "proving"):
            stop.set()

    return esp.solve(problem, stop=stop, progress=listen), reports


def alike(nodes, requests):
    """Containers of 2 cores on nodes of 5, so that the totals promise more than fits."""
    machines = [esp.Node(f"n{i}", "d1", (5,), ((1,),)) for i in range(nodes)]
    wanted = [esp.Request(f"r{i}", "cores", 1, {"d1": 2}, whole=True) for i in range(requests)]
    return esp.Problem.of(["cores"], ["cores"], machines, wanted, {"cores": 0.01})


def test_a_packing_that_meets_the_bound_is_a_proof_and_is_repeatable(no_assignment_milp):
    problem = classroom(8, 48, 2)
    solution = esp.solve(problem)
    assert solution.status == "optimal"
    assert esp.solve(problem).grants == solution.grants


def test_a_large_class_comes_near_its_bound_and_says_so_on_the_way():
    solution, reports = after_batches(classroom(32, 192, 1), 30)
    assert 0.985 * solution.bound <= solution.value
    assert reports[0].value < reports[-1].value == solution.value
    assert reports[-1].bound == solution.bound


def test_ctrl_c_ends_a_long_proof(monkeypatch):
    monkeypatch.setattr(crowded, "_CROWDED", 10**9)  # so that the MILP starts at once
    interrupts = []

    def interrupt(progress):
        if progress.stage == "proving":
            interrupts.append(progress)
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            esp.solve(classroom(16, 96, 1), progress=interrupt, time_limit=60)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(interrupts) == 1


def test_equal_containers_are_counted_node_by_node(no_assignment_milp):
    solution = esp.solve(alike(24, 100))
    assert (solution.status, solution.value) == ("optimal", 48)
    assert not esp.fits(alike(24, 49))


def test_running_containers_are_not_moved_and_go_only_for_more_value():
    problem = classroom(12, 72, 3)
    before, _ = after_batches(problem, 1)
    after, _ = after_batches(problem.with_running(before.grants), 20)
    assert after.value > before.value
    assert all(after.grants.get(name, held) == held for name, held in before.grants.items())


def test_a_higher_priority_is_packed_before_a_lower_one():
    problem = with_priorities(classroom(8, 96, 1), seed=1, count=2)
    higher = problem.only({r.name for r in problem.requests if r.priority})
    together, alone = after_batches(problem, 20)[0], after_batches(higher, 20)[0]
    assert problem.worth(together.grants.keys() & higher.request) >= 0.98 * alone.bound


def test_containers_that_fill_a_cluster_are_found_to_fit(no_assignment_milp):
    problem = classroom(14, 84, 1)
    full = problem.only(after_batches(problem, 2)[0].admitted)
    grants = esp.place_all(full)
    assert grants.keys() == full.request.keys()
    assert not any(faults(full, grants))


@pytest.mark.parametrize("seed", range(40))
def test_the_optimum_is_kept_when_every_cluster_counts_as_crowded(seed, monkeypatch):
    monkeypatch.setattr(crowded, "_CROWDED", 0)
    monkeypatch.setattr(crowded, "_FEWEST_NODES", 1)
    rng, problem = random.Random(seed), varied(small_problem(seed), seed, plain=10)
    requests = tuple(replace(r, whole=rng.random() < 0.8) for r in problem.requests)
    problem = replace(problem, requests=requests)
    possible, solution = allocations(problem), esp.solve(problem)
    assert solution.status == "optimal"
    proven = slice(3)  # pins, each priority's value and evictions, and disturbance
    best = min(score(problem, grants) for grants in possible)
    assert score(problem, solution.grants)[proven] == best[proven]
    assert esp.fits(problem) == any(len(grants) == len(requests) for grants in possible)
