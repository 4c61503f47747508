"""`sledge-ctl solve`, run as a user runs it."""

import json
import os
import signal
import subprocess
import sys

import highspy
import pytest

from sledge.esp import solve
from sledge.experiments import generate
from tests.esp.small_problems import medium_problem, with_priorities

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-c", "from sledge.cli import main; main()", "solve"]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "problem.json"


def run(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True)


def test_json_is_the_solution_and_nothing_else(file):
    problem = generate(10, 10)
    file.write_text(json.dumps(problem.to_dict()))
    document = json.loads(run(file, "--json", "--maximise", "count").stdout)
    assert document | {"seconds": 0} == solve(problem.with_unit_values()).to_dict() | {"seconds": 0}


def test_the_table_has_a_row_for_each_request_and_tells_of_overdrafts(file):
    file.write_text(json.dumps(generate(10, 10).to_dict()))
    table, summary = run(file, "--algorithm", "coupling-blind").stdout.split("\n\n")
    assert [row.split()[0] for row in table.splitlines()[1:]] == [f"r{r}" for r in range(10)]
    assert summary.startswith("coupling-blind: overprovisioned")
    assert "is overdrawn by" in summary


def test_an_accented_name_is_printed_under_an_ascii_locale(file):
    file.write_text(json.dumps(generate(3, 3).to_dict()).replace('"r0"', '"café"'), "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert rb"caf\xe9" in subprocess.check_output([*COMMAND, file], env=os.environ | locale)


@pytest.mark.parametrize("name", ["model.lp", "model.mps"])
def test_a_written_model_has_the_value_that_is_admitted(file, name):
    problem = with_priorities(medium_problem(3), 3)
    file.write_text(json.dumps(problem.to_dict()))
    result = run(file, "--json", "--solver", "highs", "--write", model := file.with_name(name))
    assert "hold_earlier_objective" in result.stderr
    highs = highspy.Highs()
    highs.readModel(str(model))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(solve(problem).value)
    assert json.loads(result.stdout)["value"] == solve(problem).value


@pytest.mark.parametrize(
    ("name", "cause"),
    [("model.txt", "should end in .lp or .mps"), ("no/m.lp", "cannot be written")],
)
def test_a_model_that_cannot_be_written_exits_2(file, name, cause):
    file.write_text(json.dumps(generate(2, 2).to_dict()))
    result = run(file, "--write", file.parent / name)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr


def test_a_malformed_problem_exits_2_with_the_place(file):
    document = generate(2, 2).to_dict()
    document["nodes"][1]["capacity"][0] = float("nan")
    file.write_text(json.dumps(document))
    result = run(file)
    assert (result.returncode, result.stdout) == (2, "")
    assert f"{file}:1: nodes[1].capacity[0]" in result.stderr


def test_a_long_solve_shows_progress_and_ctrl_c_prints_the_best_so_far(file):
    file.write_text(json.dumps(generate(200, 400, clusters=100, span=3, load=3).to_dict()))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*COMMAND, file, "--json", "--time-limit", "100"], **pipes) as process:
        assert any("value" in line and "value 0," not in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        out, errors = process.communicate(timeout=60)
    document = json.loads(out)
    assert (process.returncode, document["status"]) == (0, "feasible")
    assert 0 < document["value"] < document["bound"]
    assert "Interrupted" in errors
