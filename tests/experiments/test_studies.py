"""The numerical studies, on problems far smaller than their own."""

import csv
from dataclasses import replace

import pytest
import typer
from typer.testing import CliRunner

from sledge.cli.experiment import experiment
from sledge.errors import InputError
from sledge.experiments import STUDIES, generate, sweep
from sledge.intervals import margin


def run(*arguments):
    app = typer.Typer()
    app.command()(experiment)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
def test_every_study_writes_its_trials_its_means_and_a_plot(tmp_path):
    result = run("all", "--out", tmp_path / "new", "--seeds", 2, "--nodes", 40, "--requests", 5)
    assert sorted(result.stdout.split()) == sorted(map(str, (tmp_path / "new").iterdir()))
    for name in STUDIES:
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    trials, means = (
        list(csv.DictReader((tmp_path / "new" / name).read_text().splitlines()))
        for name in ("fig9.csv", "fig9-means.csv")
    )
    profits = [float(row["value"]) for row in trials if row["algorithm"] == "o-esp"]
    (mean,) = (row for row in means if (row["measure"], row["algorithm"]) == ("value", "o-esp"))
    assert float(mean["mean"]) == sum(profits) / 2
    assert float(mean["margin"]) == pytest.approx(12.706 * abs(profits[0] - profits[1]) / 2, 1e-4)


@pytest.mark.parametrize("name", ["fig8", "fig9", "fig10"])
def test_the_milp_as_printed_reaches_the_same_value(name):
    study = replace(STUDIES[name], nodes=(10,), requests=(8,))
    rows = {row["algorithm"]: row for row in sweep(study, [1], as_printed=60)}
    assert (rows["as-printed"]["value"], rows["as-printed"]["proven"]) == (
        rows["o-esp"]["value"],
        1,
    )
    assert rows["as-printed"].keys() == {*rows["o-esp"], "proven"}


def test_the_milp_as_printed_says_when_its_time_ran_out(tmp_path):
    sizes = "--seeds", 1, "--nodes", 40, "--requests", 8
    run("fig9", "--out", tmp_path, *sizes, "--as-printed", 1e-9)
    *_, row = csv.DictReader((tmp_path / "fig9.csv").read_text().splitlines())
    assert (row["algorithm"], row["proven"]) == ("as-printed", "0")
    with pytest.raises(InputError, match="--as-printed: expected a number of seconds above 0"):
        run("fig9", "--out", tmp_path, "--as-printed", "nan")


def test_a_folder_that_cannot_be_made_is_refused_before_any_trial(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        run("fig8", "--out", tmp_path / "file")


def test_only_the_blind_baseline_overdraws():
    for row in sweep(replace(STUDIES["fig7"], requests=(30,)), [1, 2]):
        worst = max(row["worst_network_ratio"], row["worst_compute_ratio"])
        assert (worst > 1 + 1e-9) == (row["algorithm"] == "coupling-blind")


def test_a_seed_fixes_the_problem_and_more_requests_extend_it():
    assert generate(seed=3) == generate(seed=3) != generate(seed=4)
    assert generate(requests=20, load=4).requests[:10] == generate(requests=10, load=2).requests


@pytest.mark.parametrize(("count", "t"), [(5, 2.776), (11, 2.228), (21, 2.086), (61, 2.0)])
def test_intervals_follow_students_t(count, t):
    sample = [0, *[1, -1] * (count // 2)]  # whose standard deviation is 1
    assert margin(sample) == pytest.approx(t / count**0.5, abs=1e-3)
