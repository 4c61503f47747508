import random

import pytest
import yaml

from sledge import Controller, InputError, MockLab, with_slices
from sledge.replay import calibrate, load_scenario, replay
from sledge.replay.calibration.fitting import Point, UnfitError, fit
from sledge.services import SERVICES
from sledge.services.lte import costs
from tests.replay import burner
from tests.replay.scenarios import cell, job, submit, write_lab, write_scenario
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import asking, node


def points(cores_at, *, noise=0.0, each=30):
    jitter = random.Random(1)
    return [
        Point(1, amount, cores + jitter.gauss(0, noise))
        for amount, cores in cores_at.items()
        for _ in range(each)
    ]


def play(folder, events, **keys):
    scenario = load_scenario(write_scenario(folder, events, sample_every=1, **keys))
    with MockLab() as mock:
        return replay(scenario, folder / "run", mock, report=False)


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """LTE at two sizes, and a transcoder at one, on a node with collateral of its own."""
    folder = tmp_path_factory.mktemp("sweep")
    stated = {"lte": {"cores": 0.05, "storage": "26 MB"}, "cache": {"cores": 0.00001}}
    write_lab(folder, nodes={"007": node(1, "x310", collateral=stated)})
    return play(
        folder, [submit(0, ls1=cell(12), tc1=job(1)), submit(10, ls1=cell(48))], duration=20
    )


@pytest.mark.alone
def test_real_processes_with_a_known_load_give_that_load_back(tmp_path, name, monkeypatch):
    monkeypatch.setitem(SERVICES, "burner", burner.Burner())
    here = {"cluster": "d1", "host": "local", "cores": 2, "workdir": tmp_path / "host"}
    radios = [{"model": "virtual", "roles": ["burner"]}]
    write_testbed(tmp_path / "lab.yaml", name=name, nodes={"here": here | {"radios": radios}})
    for hold in (3, 15):  # the longer one only where a busy machine ate into the shorter
        events = [submit(0, b=asking("burner", 2)), submit(hold, b=asking("burner", 14))]
        file = write_scenario(tmp_path, events, duration=2 * hold, sample_every=0.2)
        run = replay(load_scenario(file), tmp_path / f"run{hold}", report=False)
        if all(entry.late < 0.8 for entry in run.timeline):
            break

    [found] = calibrate(run, settle=0.3).estimates
    assert found.fit.idle == pytest.approx(burner.IDLE, abs=0.015)
    assert found.fit.per_unit == pytest.approx(burner.PER_UNIT, rel=0.2)


@pytest.mark.slow
def test_the_printed_yaml_pastes_into_a_testbed_and_changes_what_is_planned(sweep, tmp_path, mock):
    told = sledge("calibrate", sweep.folder, "--margin", "50")
    assert told.out.startswith("# Simulated")
    assert "R² 1.000" in told.out
    assert "transcode on 007: idle and per-unit cost cannot be told apart" in told.err

    pasted = yaml.safe_load(told.out)["nodes"]["007"]
    testbed = write_lab(tmp_path, nodes={"007": node(1, "x310", **pasted)})
    stated = testbed.nodes["007"].collateral
    assert (stated["lte"].storage, stated["cache"].cores) == (26, 0.00001)
    with Controller(mock) as control:
        plan = control.plan(with_slices(testbed, {"ls1": cell(30)}))
    burnt = costs.IDLE_CORES + 30 * costs.GIPS_PER_BLOCK / testbed.scope.gips_per_core
    assert plan.nodes["007"].budgets["compute"].used == pytest.approx(1.5 * burnt, rel=0.01)


def test_a_transcoder_is_not_charged_again_for_its_own_cores(tmp_path):
    write_lab(tmp_path, nodes={"edge1": node(1)})
    run = play(tmp_path, [submit(0, tc1=job(1)), submit(10, tc1=job(3))], duration=20)
    [found] = calibrate(run).estimates
    assert found.fit.per_unit == pytest.approx(1)
    assert found.collateral == {"cores": 0}


def test_a_run_with_nothing_to_fit_is_refused(sweep):
    with pytest.raises(InputError, match=r"(?s)cannot support a fit.*lte on 007: no amount"):
        calibrate(sweep, settle=8)


@pytest.mark.slow
def test_a_folder_that_is_no_run_is_refused(tmp_path):
    assert "is not a recorded run" in sledge("calibrate", tmp_path, expect=2).err


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ([], "no amount was held"),
        (points({10: 0.5, 40: 1.1}, each=4), "no amount was held"),
        (points({24: 0.8}), "cannot be told apart"),
        (points({48: 1, 50: 1.04}), "cannot be told apart"),
        (points({10: 0.5, 40: 0.5}), "did not rise"),
        (points({10: 0.9, 40: 0.5}), "did not rise"),
        (points({10: 0.50, 40: 0.55}, noise=0.2), "did not rise"),
        (points({10: 0.3, 25: 2, 40: 1}), "neither a line nor a rising curve"),
    ],
)
def test_data_that_cannot_support_a_fit_is_refused(data, complaint):
    with pytest.raises(UnfitError, match=complaint):
        fit(data)


def test_noisy_samples_give_the_line_and_a_margin_that_covers_them():
    data = points({10: 0.5, 25: 0.8, 40: 1.1}, noise=0.1, each=100)
    found = fit(data)
    assert (found.idle, found.per_unit) == pytest.approx((0.3, 0.02), rel=0.1)
    assert found.scatter == pytest.approx(0.1, rel=0.15)
    assert 0.8 < found.r_squared < 0.9
    line = [(found.idle + found.per_unit * each.amount) * (1 + found.shortfall) for each in data]
    assert sum(each.cores <= bound for each, bound in zip(data, line, strict=True)) == 285


def test_idle_cost_is_never_negative():
    found = fit(points({10: 0.18, 40: 0.81}))
    assert (found.idle, found.per_unit) == (0, pytest.approx(0.02, rel=0.02))


def test_a_radio_that_gives_one_link_has_one_cost():
    found = fit(points({1: 1.2}, noise=0.05), divisible=False)
    assert (found.idle, found.per_unit, found.r_squared) == (pytest.approx(1.2, rel=0.03), 0, None)
