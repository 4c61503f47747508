"""Tenants' containers under `serve`, on the mock."""

import pytest

from sledge.loading.tenant_keys import ForbiddenError
from sledge.telemetry.slices import samples as slice_samples
from tests.rigs.labs import asking, node, tasks
from tests.server.stepped import GRACE, Stepped

PRESETS = {
    "job": {"image": "lab/job", "once": True, "env": {"KEY": "hunter2"}},
    "web": {"image": "lab/web", "ports": 80, "storage": "10 MB"},
}


@pytest.fixture
def lab(tmp_path, mock):
    loop = Stepped(tmp_path / "lab.yaml", mock)
    yield loop.start(
        nodes={"a": node(1), "b": node(2)},
        container={"presets": PRESETS},
        tenants={"alpha": {"presets": ["job", "web"]}, "beta": {"presets": "web"}},
        slices={},
    )
    loop.stop()


@pytest.mark.parametrize(
    "keys",
    [{}, {"preset": "job"}]
    + [
        {"preset": "web", key: value}
        for key, value in {
            "image": "mine",
            "entrypoint": "sh",
            "command": "sh",
            "env": {"A": "b"},
            "ports": [22],
            "memory": "9 GB",
            "storage": "9 GB",
        }.items()
    ],
)
def test_a_tenant_names_only_its_own_presets(lab, keys):
    with pytest.raises(ForbiddenError):
        lab.put("ml", asking("container", 1, **keys), "beta")


def test_a_done_job_hands_on_its_cpu_and_outlasts_its_nodes_loss_and_a_restart(lab, mock):
    lab.edit(nodes={"a": node(1)})
    answer = lab.put("ml", asking("container", 5, preset="job", value=2))
    assert (answer.state, "hunter2" in answer.model_dump_json()) == ("running", False)
    assert lab.put("web", asking("container", 5, preset="web")).state == "rejected"
    lab.step(5)
    lab.step()
    assert (lab.state("ml"), lab.state("web")) == ("done", "running")

    lab.delete("web")
    lab.edit(nodes={"a": node(1), "b": node(2)})
    mock.disconnect("server1.example")
    for _ in range(3):
        lab.step(GRACE)
        assert tasks(mock) == []
    mock.reboot("server1.example")
    lab.mend()
    lab.step()
    assert lab.state("ml") == "done"
    lab.start()
    assert (lab.state("ml"), tasks(mock)) == ("done", [])


def alerting(lab):
    """The slices' series from which an alert is fired, and their values."""
    names = ("sledge_slice_up", "sledge_slice_program_failed")
    samples = slice_samples(lab.loop.sampler.snapshot())
    return {each.metric.name: each.value for each in samples if each.metric.name in names}


def test_a_tenants_bug_crashes_its_job_and_is_no_fault_of_the_testbed(lab, mock):
    lab.edit(container={"presets": PRESETS | {"job": PRESETS["job"] | {"retries": 2}}})
    [home] = lab.put("ml", asking("container", 0.01, preset="job")).allocation
    for _ in range(2):
        mock.crash(home, code=3)
        lab.step(0.1)
    assert (lab.state("ml"), lab.slices()["ml"].exit_code) == ("down", 3)
    assert alerting(lab) == {"sledge_slice_up": 0, "sledge_slice_program_failed": 1}
    assert lab.status().status == "ok"

    lab.step(10)
    mock.crash(home, code=4)
    for step in (lambda: lab.step(600), lab.start):
        step()
        told = lab.slices()["ml"].for_tenant()
        assert (told.state, told.exit_code, told.allocation) == ("crashed", 4, {home: 0})
        assert (lab.status().status, tasks(mock)) == ("ok", [])
    assert lab.story("ml").count("crashed") == 1
    assert alerting(lab) == {"sledge_slice_program_failed": 1}

    mock.disconnect(f"server{'ab'.index(home) + 1}.example")
    for _ in range(3):
        lab.step(GRACE)
    assert (lab.state("ml"), tasks(mock)) == ("crashed", [])


def test_a_job_gets_its_own_results_back_but_a_new_run_needs_room_beside_them(lab, mock):
    presets = PRESETS | {"job": PRESETS["job"] | {"storage": "1 GB"}}
    lab.edit(nodes={"a": node(1, storage="1.5 GB")}, container={"presets": presets})
    ml = asking("container", 0.01, preset="job")
    lab.put("ml", ml)
    mock.fill("a", megabytes=600)
    lab.put("web", asking("container", 5, preset="web", value=9))
    assert lab.state("ml") == "evicted"
    lab.delete("web")
    lab.step()
    assert lab.state("ml") == "running"

    lab.delete("ml")
    assert lab.put("ml", ml).state == "rejected"
    assert "results of ended slices take 600" in lab.slices()["ml"].detail
    lab.delete("ml")
    lab.edit(tenants={"alpha": {"presets": "job", "max_storage": "1.5 GB"}})
    with pytest.raises(ForbiddenError, match="storage"):
        lab.put("ml", ml)


def test_a_finished_job_no_longer_counts_against_its_tenants_demand(lab):
    lab.edit(tenants={"alpha": {"presets": ["job", "web"], "max_demand": {"container": 2}}})
    lab.put("ml", asking("container", 2, preset="job"))
    with pytest.raises(ForbiddenError, match="over your limit of 2 cores"):
        lab.put("web", asking("container", 2, preset="web"))
    lab.step(5)
    assert lab.put("web", asking("container", 2, preset="web")).state == "running"
    lab.start()
    assert lab.put("ml", asking("container", 2, preset="job", duration="1h")).state == "done"
    assert lab.state("web") == "running"


def test_a_tenant_is_told_of_outgrown_storage_and_the_next_one_starts_afresh(lab, mock):
    answer = lab.put("web", asking("container", 1, preset="web"))
    [where] = answer.allocation
    assert answer.address.startswith("server")
    mock.fill(where, megabytes=11)
    for _ in range(5):
        lab.step(100)
        assert tasks(mock) == []
    told = lab.slices()["web"].for_tenant()
    assert (told.state, "outgrown its storage" in told.reason) == ("down", True)
    assert "restarted" not in lab.story("web")

    lab.delete("web")
    assert lab.put("web", asking("container", 1, preset="web"), "beta").state == "running"
    lab.step(100)
    assert lab.state("web") == "running"
