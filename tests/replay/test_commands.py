"""A scenario's commands, their measurements, and runs side by side."""

import json
import shutil

import pytest

from sledge import Controller, InputError
from sledge.replay import load_scenario, read_run, replay, write_comparison
from sledge.replay.commands import measurements
from tests.replay.scenarios import KEY, cell, job, submit, write_lab, write_scenario
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, node


def run(at, **commands):
    return {"at": at, "run": commands}


def on(target, *words, **keys):
    return {"target": target, "command": list(words), **keys}


@pytest.mark.slow
def test_real_commands_run_beside_events_and_are_recorded(tmp_path, name, monkeypatch):
    here = {"cluster": "d1", "host": "local", "cores": 2, "workdir": tmp_path / "work"}
    write_lab(tmp_path, name=name, nodes={"edge1": here | {"radios": node(1, "x310")["radios"]}})
    monkeypatch.setattr("sledge.replay.commands._LEAST_SECONDS", 60)
    monkeypatch.setenv("HOME", str(tmp_path))
    # The first ends only once a later event has begun.
    waits = f"until [ -e go ]; do sleep 0.05; done; echo ms=12.5 ok=1; echo ms=3 >&2; printf {KEY}"
    events = [
        run(0, waits=on("edge1", "sh", "-c", waits), slow=on("edge1", "sleep", 600, timeout=0.1)),
        run(0.3, last=on("edge1", "sh", "-c", "touch go; echo ms=40; exit 3")),
    ]
    recorded = replay(load_scenario(write_scenario(tmp_path, events, duration=0.3)), tmp_path / "r")

    assert [(c.name, c.outcome, c.exit_code) for c in sorted(recorded.commands, key=str)] == [
        ("last", "exited", 3),
        ("slow", "timed out", None),
        ("waits", "exited", 0),
    ]
    times = {each.name: (each.started, each.ended) for each in recorded.commands}
    [(stamp, value)] = recorded.measurements()["ms"]["waits"]
    assert 0.3 <= times["last"][0] <= stamp <= times["waits"][1] + 0.001
    assert value == 12.5
    log = (recorded.folder / "commands/waits.log").read_text()
    assert sorted(log.split("\n")) == ["0" * 32, "ms=12.5 ok=1", "ms=3"]
    page = (recorded.folder / "report.html").read_text()
    assert KEY not in page
    for words in ('id="measurements"', "exited with 3", "stopped at its timeout", ">12.5<"):
        assert words in page

    twin = read_run(shutil.copytree(recorded.folder, tmp_path / "twin"))
    page = write_comparison([recorded, twin], tmp_path).read_text()
    for words in ("r: waits", "twin: last", "2 of its commands failed"):
        assert words in page


@pytest.mark.slow
def test_a_command_that_outlasts_the_run_is_stopped(tmp_path, name, monkeypatch):
    here = {"cluster": "d1", "host": "local", "cores": 2, "workdir": tmp_path / "work"}
    write_lab(tmp_path, name=name, nodes={"edge1": here}, lte={})
    monkeypatch.setattr("sledge.replay.commands._LEAST_SECONDS", 0)
    file = write_scenario(tmp_path, [run(0, long=on("edge1", "sleep", 600))], duration=0.2)

    recorded = replay(load_scenario(file), tmp_path / "run", report=False)
    assert (recorded.manifest.outcome, recorded.commands[0].outcome) == ("completed", "stopped")


def test_the_mock_runs_no_command_and_keeps_results(tmp_path, mock):
    write_lab(tmp_path, nodes={"edge1": node(1, storage="10 GB")})
    events = [
        submit(0, ml=asking("container", 1, image="lab/ml"), tc1=job(1)),
        run(10, probe=on("ml", "touch", str(tmp_path / "ran"))),
        {"at": 20, "withdraw": "ml"},
    ]
    scenario = load_scenario(write_scenario(tmp_path, events))
    recorded = replay(scenario, tmp_path / "run", mock, report=False)

    [probe] = recorded.commands
    assert (probe.started, probe.outcome, probe.exit_code) == (10, "simulated", None)
    assert "the mock runs no command" in (recorded.folder / "commands/probe.log").read_text()
    assert not (tmp_path / "ran").exists()
    first, second, _ = recorded.timeline
    assert (second.events, second.slices, second.changes) == (("run probe",), first.slices, ())
    [copied] = recorded.manifest.results
    assert len([*(recorded.folder / "results/ml/edge1").iterdir()]) == copied.files > 0


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (run(5, a=on("edge7", "true")), r'run\.a\.target: "edge7" is no node'),
        (run(5, a=on("ls1", "true")), "nothing of that name can run commands at 5 s"),
        (run(5, a=on("edge1")), r"run\.a\.command: is empty"),
        (run(5, a=on("edge1", "true", timeout=0)), r"run\.a\.timeout"),
        (run(5, first=on("edge1", "true")), "another command's name"),
        (run(5, **{"../a": on("edge1", "true")}), r"run\.\.\./a"),
    ],
)
def test_mistakes_in_commands_are_found_offline(tmp_path, event, words):
    events = [submit(0, ls1=cell(12)) | run(0, first=on("edge1", "true")), event]
    with pytest.raises(InputError, match=rf"scenario\.yaml:\d+: events\[1\].*{words}"):
        load_scenario(write_scenario(tmp_path, events))


def test_only_lines_of_nothing_but_pairs_are_measurements():
    text = "a=1 b.c=-2.5e3\r\nicmp_seq=1 time=3 ms\nd=nan\ne=1e999\n=1\n\n f=.5 \n"
    assert [*measurements(text)] == [("a", 1), ("b.c", -2500), ("f", 0.5)]


@pytest.mark.slow
def test_runs_of_two_algorithms_side_by_side(tmp_path, mock):
    events = [submit(0, a=job(1, value=2)), submit(20, b=job(1, value=3))]
    file = write_scenario(tmp_path, events, title="<b>T</b>")
    exact = replay(load_scenario(file), tmp_path / "exact", mock, report=False)
    sledge("replay", file, "--dry-run", "--algorithm", "v-esp", "--out", tmp_path / "merged")
    assert "--algorithm v-esp" in (tmp_path / "merged/report.html").read_text()
    manifest = json.loads((exact.folder / "run.json").read_text())
    del manifest["algorithm"]  # as in the release's folders
    (exact.folder / "run.json").write_text(json.dumps(manifest))

    out = tmp_path / "both.html"
    told = sledge("report", exact.folder, tmp_path / "merged", "--out", out, "--json").json
    assert [(each["run"], each["algorithm"], each["mean_value"]) for each in told["runs"]] == [
        ("exact", "o-esp", 3),
        ("merged", "v-esp", 3),
    ]
    assert "merged: v-esp (simulated" in out.read_text()
    assert "<b>" not in out.read_text()


def test_every_decision_uses_the_algorithm(tmp_path, mock, monkeypatch):
    used, apply = [], Controller.apply
    monkeypatch.setattr(Controller, "apply", lambda *a: used.append(a[2].algorithm) or apply(*a))
    file = write_scenario(tmp_path, [submit(0, a=job(1)), {"at": 10, "fail": "edge2"}])

    replay(load_scenario(file), tmp_path / "run", mock, report=False, algorithm="dc-esp")
    assert used == ["dc-esp"] * 2


def test_the_runs_copy_of_the_scenario_has_no_password_of_a_container(tmp_path, mock):
    web = asking("container", 1, image="lab/web", env={"PASSWORD": "hunter2", "N": "1"})
    scenario = load_scenario(write_scenario(tmp_path, [submit(0, web=web)], duration=1))
    folder = replay(scenario, tmp_path / "run", mock, report=False).folder

    assert not [f for f in folder.rglob("*") if f.is_file() and "hunter2" in f.read_text()]
    again = load_scenario(folder / "inputs/scenario.yaml").steps[0].testbed.slices["web"]
    assert again.env == {"PASSWORD": "0000000", "N": "1"}
