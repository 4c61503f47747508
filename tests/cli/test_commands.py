"""The command line's contract: output, exit codes, and what it leaves behind."""

import json
import os
import pty
import re
import subprocess

import jsonschema
import pytest
import yaml

import sledge as package
from sledge import MockLab, load_testbed
from tests.rigs.cli import COMMAND, PROJECT, sledge, write_testbed
from tests.rigs.labs import ARENA, asking, node


@pytest.fixture
def kept(tmp_path):
    return "--dry-run", "--mock-state", tmp_path / "mock"


@pytest.mark.slow
def test_a_testbed_from_plan_to_destroy(kept):
    assert "to make" in sledge("plan", ARENA, *kept, "--check", expect=3).out

    applied = sledge("apply", ARENA, *kept, "--json")
    plan = applied.json
    assert (plan["version"], plan["value"], plan["simulated"]) == (1, 63, True)
    assert plan["slices"]["ls1"]["allocation"] == {"enb1": 24, "enb3": 24, "enb4": 42}
    assert plan["slices"]["tc6"]["admitted"] is False
    assert {"node": "ap1", "unit": "ffmpeg-tc1", "action": "start"} in plan["changes"]
    assert "starting" in applied.err

    sledge("plan", ARENA, *kept, "--check", expect=0)
    status = sledge("status", ARENA, *kept).out
    assert re.search(r"^tc1 +alpha +transcode +running +ap1 3 cores$", status, re.MULTILINE)
    assert "Simulated" in status
    assert "eNodeB started" in sledge("logs", ARENA, "ls1", *kept).out

    assert len(sledge("destroy", ARENA, *kept, "--json").json["changes"]) == len(plan["changes"])
    assert sledge("status", ARENA, *kept, "--json").json["slices"]["ls1"]["state"] == "pending"


@pytest.mark.quick
def test_a_dry_run_leaves_nothing_behind(tmp_path, monkeypatch):
    for variable in ("HOME", "TMPDIR", "SLEDGE_STATE_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    sledge("apply", ARENA, "--dry-run")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_failed_run_exits_1_with_nothing_on_stdout(kept):
    with MockLab(kept[-1]) as mock:
        mock.fail("ready", node="enb2", unit="enb-*", output="Error initializing radio.")
    failed = sledge("apply", ARENA, *kept, "--json", expect=1)

    assert failed.out == ""
    assert "enb2 (server2.example): srsenb failed" in failed.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (
            ["apply", ARENA, "--dry-run", "--algorithm", "coupling-blind"],
            "never planned or applied",
        ),
        (["plan", ARENA, "--dry-run", "--without", "enb9"], 'there is no node "enb9"'),
        (["plan", ARENA, "--dry-run", "--time-limit", "nan"], "time limit"),
        (["logs", ARENA, "ls9", "--dry-run"], 'there is no slice "ls9"'),
        (["apply", PROJECT / "Makefile"], "Makefile:"),
    ],
)
def test_bad_input_exits_2(arguments, said):
    assert said in sledge(*arguments, expect=2).err


@pytest.mark.slow
def test_mock_state_alone_is_refused_rather_than_run_for_real(tmp_path):
    file = write_testbed(tmp_path / "lab.yaml", nodes={"a": node(1, host="local")})
    assert "needs --dry-run" in sledge("apply", file, "--mock-state", tmp_path, expect=2).err


@pytest.mark.slow
def test_an_exported_problem_solves_to_the_same_plan(tmp_path):
    plan = sledge("plan", ARENA, "--dry-run", "--json", "--export", tmp_path / "problem.json").json
    solved = sledge("solve", tmp_path / "problem.json", "--json").json

    granted = {
        name: each["allocation"] for name, each in plan["slices"].items() if each["admitted"]
    }
    assert (solved["value"], solved["allocation"]) == (plan["value"], granted)


@pytest.mark.slow
def test_a_terminal_gets_the_table_with_users_text_as_text(tmp_path):
    slices = {"tc": asking("transcode", 1, tenant="[red]x[/] :smile:")}
    file = write_testbed(tmp_path / "lab.yaml", nodes={"a": node(1)}, slices=slices)
    ours, theirs = pty.openpty()
    subprocess.run([*COMMAND, "plan", file, "--dry-run"], stdout=theirs, check=True)

    assert "[red]x[/] :smile:" in os.read(ours, 65536).decode()
    os.close(ours)
    os.close(theirs)


@pytest.mark.slow
def test_init_writes_a_private_file_and_never_overwrites(tmp_path):
    file = tmp_path / "lab.yaml"
    sledge("init", file)
    assert file.stat().st_mode & 0o777 == 0o600
    assert len(load_testbed(file).slices) == 4

    file.write_text("mine")
    assert "File exists" in sledge("init", file, expect=2).err
    assert file.read_text() == "mine"


@pytest.mark.slow
def test_the_published_schema_is_current_and_knows_our_files_from_a_typo():
    schema = json.loads((PROJECT / "docs/testbed.schema.json").read_text())
    assert sledge("schema").json == schema, "run: sledge-ctl schema > docs/testbed.schema.json"
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)

    for file in (ARENA, *PROJECT.glob("scenarios/*.yaml")):
        if "nodes" in (data := yaml.safe_load(file.read_text())):
            validator.validate(data)
    for right, wrong in [
        ("storage:", "storrage:"),
        ("video:", "codec:"),
        ("model: x310", "model: x301"),
    ]:
        assert not validator.is_valid(yaml.safe_load(ARENA.read_text().replace(right, wrong)))


def test_every_public_name_can_be_imported():
    assert all(getattr(package, name).__name__ == name for name in package.__all__)
