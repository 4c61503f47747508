"""Cluster steps and sweeps on a real Dask cluster, with worker processes on loopback."""

import os
import signal
import socket
from dataclasses import replace

import pytest

from sledge.errors import HostError
from sledge.esp import solve
from sledge.esp.distributed import workers
from sledge.esp.distributed.workers import InProcess, workers_at
from sledge.experiments import STUDIES, generate, sweep

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_a_sweep_gives_the_same_rows(dask):
    study = replace(STUDIES["fig7"], nodes=(10,), requests=(8,))
    with workers_at(dask.scheduler.address) as remote:
        there, here = sweep(study, [1, 2, 3], remote), sweep(study, [1, 2, 3])
    untimed = {"seconds": 0, "cpu_seconds": 0}
    assert [row | untimed for row in there] == [row | untimed for row in here]


@pytest.mark.slow
def test_dc_esp_gives_the_same_result_when_a_worker_is_killed(dask):
    problem, killed = generate(12, 12, clusters=4, span=2, load=4), []

    def kill_a_worker_that_holds_a_cluster(progress):
        if progress.stage == "round 2":
            held = dask.has_what()
            holder = next(w for w in held if any("build_subproblem" in key for key in held[w]))
            killed.append(dask.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], signal.SIGKILL)

    with workers_at(dask.scheduler.address) as remote:
        there = solve(
            problem, "dc-esp", workers=remote, progress=kill_a_worker_that_holds_a_cluster
        )
    here = solve(problem, "dc-esp")
    assert killed
    assert (there.grants, there.details) == (here.grants, here.details)


def test_a_subproblem_is_given_its_own_nodes_and_after_that_only_prices_and_names():
    clusters, told = [], set()

    class Watched(InProcess):
        def keep(self, make, view, pins):
            clusters.append(
                {n.cluster for n in view.nodes}.union(*(r.demand for r in view.requests))
            )
            return make(view, pins)

        def map(self, function, calls):
            calls = list(calls)
            told.update(type(argument).__name__ for _, *rest in calls for argument in rest)
            return super().map(function, calls)

    solve(generate(9, 8, clusters=3), "dc-esp", workers=Watched())
    assert sorted(map(sorted, clusters)) == [["k0"], ["k1"], ["k2"]]
    assert told == {"dict", "frozenset", "TimeBudget"}


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(HostError, match=address), workers_at(address):
            pass
