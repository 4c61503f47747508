"""`cores_curve` from end to end: the file, admission, capacity, the mock and `calibrate`."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from sledge import Controller, InputError, load_testbed, with_slices
from sledge.replay import calibrate
from sledge.replay.calibration.collateral import CostEstimate
from sledge.replay.calibration.fitting import fit
from sledge.telemetry import nodes
from tests.replay.scenarios import cell, job, submit, write_lab
from tests.replay.test_calibrate import play, points
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, node

LTE = {"idle_cores": 0.5, "cores_curve": {48: 3, "24 RB": 0.5}}


def lab(folder, cores=4, **collateral):
    return write_lab(folder, nodes={"edge1": node(1, "x310", cores=cores, collateral=collateral)})


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A cell at two small sizes in one run, and at two large ones in another."""

    def run(small, large):
        lab(folder := tmp_path_factory.mktemp("run"), cores=6, lte=LTE)
        return play(folder, [submit(0, ls1=cell(small)), submit(10, ls1=cell(large))], duration=20)

    return run(12, 24), run(36, 48)


def test_admission_reasons_and_capacity_follow_the_curve(tmp_path, mock):
    testbed = with_slices(
        lab(tmp_path, lte=LTE), {"a": asking("lte", 36, value=2), "b": asking("lte", 12)}
    )
    with Controller(mock) as control:
        plan, capacity = control.plan(testbed), control.capacity(testbed).to_dict()
    assert plan.solution.admitted == ("a",)
    assert "0.75 cores free and 1.25 are needed (a takes 2.25)" in plan.slices["b"].reason
    assert capacity["clusters"]["d1"]["lte"] == 6
    assert "'own': 0, 'collateral': 1.75, 'idle': 0.5, 'free': 0.75" in str(capacity["nodes"])


def test_bookings_follow_the_curve(tmp_path, mock):
    start = datetime.now(UTC) + timedelta(days=1)
    times = {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()}
    for second, booked in (6, 2), (12, 1):
        slices = {"a": asking("lte", 36, **times), "b": asking("lte", second, **times)}
        with Controller(mock) as control:
            plan = control.plan(with_slices(lab(tmp_path, lte=LTE), slices))
        assert sum(each.booked for each in plan.slices.values()) == booked


def test_a_curve_adds_to_the_cores_that_a_service_sells(tmp_path, mock):
    testbed = lab(tmp_path, transcode={"cores_curve": {1: 0.5, 2: 0.6}})
    with Controller(mock) as control:
        plan = control.plan(with_slices(testbed, {"tc1": job(2)}))
    assert plan.nodes["edge1"].budgets["compute"].used == pytest.approx(2.6)


@pytest.mark.parametrize(
    ("costs", "complaint"),
    [
        ({"cores_curve": {}}, "needs a point"),
        ({"cores_curve": {0: 0.5, 24: 1}}, "idle_cores"),
        ({"cores_curve": {48: 1, 24: 2}}, "falls from 2 cores at 24 to 1 at 48"),
        ({"cores_curve": {"24 GB": 1}}, "in the cores_curve of lte"),
        ({"cores_curve": {24: 1}, "cores": 0.1}, "both cores and cores_curve"),
    ],
)
def test_a_bad_curve_is_refused(costs, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        lab(tmp_path, lte=costs)


def test_the_mock_burns_what_the_metrics_say_is_planned(runs):
    metrics = nodes.USED_CORES.name, nodes.PLANNED_CORES.name
    recorded = runs[1].samples(set(metrics))
    for metric in metrics:
        cores = recorded.total(metric, node="edge1")
        assert [cores[5], cores[15]] == pytest.approx([2.25, 3.5])


def test_several_runs_give_the_curve_back_and_it_is_written_in_place(runs, tmp_path):
    text = """\
version: 1
name: lab
nodes:
  edge1:  # by the window
    cluster: d1
    host: server1.example
    cores: 6
    collateral:
      lte: {cores: 0.02, storage: 26 MB}  # from the paper
"""
    (file := tmp_path / "lab.yaml").write_text(text)
    told = sledge("calibrate", *(run.folder for run in runs), "--margin", "0", "--write", file)
    assert "They are simulated" in told.err
    fitted = "idle_cores: 0.5, storage: 26 MB, cores_curve: {24: 0.5, 48: 3}"
    assert file.read_text() == text.replace("cores: 0.02, storage: 26 MB", fitted)

    calibrate(runs[0], margin=0).write(file)  # a line describes the small sizes
    costs = load_testbed(file).nodes["edge1"].collateral["lte"]
    assert (costs.cores, costs.cores_curve) == (0.0208, None)

    file.write_text(other := text.replace("edge1", "edge2"))
    assert "has no edge1" in sledge("calibrate", runs[0].folder, "--write", file, expect=2).err
    assert file.read_text() == other


def test_runs_on_the_mock_and_on_hosts_are_not_mixed(runs):
    real = replace(runs[1], manifest=runs[1].manifest.model_copy(update={"simulated": False}))
    with pytest.raises(InputError, match="ran on the mock"):
        calibrate(runs[0], real)


@pytest.mark.parametrize(
    ("cores_at", "bends"),
    [
        ({6: 0.4, 12: 0.5, 24: 0.7, 36: 2, 48: 3.3}, [24]),
        ({6: 0.8, 12: 1.6, 18: 2.4, 36: 2.5, 48: 2.57}, [18]),
        ({6: 0.3, 12: 0.32, 18: 0.34, 24: 2.5, 36: 2.6, 48: 2.7}, [18, 24]),
    ],
    ids=["convex", "concave", "neither"],
)
def test_noisy_samples_give_a_curve_with_the_fewest_points(cores_at, bends):
    found = fit(points(cores_at, noise=0.03))
    assert [amount for amount, _ in found.curve] == [*bends, 48]
    for amount, cores in found.curve:
        assert found.idle + cores == pytest.approx(cores_at[amount], abs=0.05)


def test_a_transcoders_curve_leaves_out_its_own_cores():
    found = fit(points({1: 1.2, 2: 2.3, 3: 6}))
    estimate = CostEstimate("edge1", "transcode", found, margin=0, saturated=False)
    assert estimate.collateral == {"cores_curve": {1: 0.2, 2: 0.3, 3: 3}}
