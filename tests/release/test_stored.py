"""What users stored with a release opens whole."""

import csv
import json
from datetime import datetime
from unittest.mock import ANY

import pytest

from sledge import load_problem, solve
from sledge.replay import load_scenario, read_run
from tests.release import samples
from tests.release.releases import since
from tests.release.samples import on_mock
from tests.release.server import serving
from tests.rigs.cli import sledge, write_testbed

NEEDED_RESTARTS = {
    "5b7b7bc": {
        "enb-192.0.2.1": "Its settings have changed: rr.conf, sib.conf.",
        "epc-192.0.2.1": "Its settings have changed: subscribers.csv.",
        "cache-cc": "Its settings have changed: command, nginx.conf.",
    },
    "9d4975a": {
        "broker-cell": "Its settings have changed: command.",
        "ue-ue2": "Its settings have changed: broker-cell.peer.",
        **dict.fromkeys(["enb-cell", "epc-cell", "httpd-cell"], "It goes with broker-cell."),
        "download-ue2": "It goes with ue-ue2.",
    },
}
"""The units whose settings a fix has changed, and what `plan` says. The manual lists them too."""


@pytest.fixture
def answers(release, tmp_path, monkeypatch):
    """What the release said of its samples, which now lie in `tmp_path`."""
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path / "state"))
    return samples.unpack(release, tmp_path)


def without_additions(current, released):
    """`current` without the JSON fields that are new since `released`."""
    if isinstance(current, dict) and isinstance(released, dict):
        return {k: without_additions(v, released[k]) for k, v in current.items() if k in released}
    if isinstance(current, list) and isinstance(released, list) and len(current) == len(released):
        return [without_additions(*pair) for pair in zip(current, released, strict=True)]
    return current


def assert_same(current, released):
    assert without_additions(current, released) == released


def units(entries, key):
    return sorted((each["node"], each[key]) for each in entries)


@pytest.mark.slow
def test_units_on_the_mock_still_run_and_restart_only_for_a_fix(release, answers, tmp_path):
    status = sledge("status", *on_mock(tmp_path), "--json").json
    running = {each["service"] for each in status["slices"].values() if each["state"] == "running"}
    assert running >= {"lte", "wifi", "transcode", "cache"}
    released = answers["status"]
    released["slices"]["big"]["reason"] = ANY  # its wording is not promised
    assert_same(status, released)
    changes = sledge("plan", *on_mock(tmp_path), "--json").json["changes"]
    interrupted = {c["unit"]: c["why"] for c in changes if c["action"] != "update"}
    assert interrupted == NEEDED_RESTARTS[release]


@pytest.mark.slow
def test_destroy_removes_every_unit_from_the_mock(answers, tmp_path):
    changes = sledge("destroy", *on_mock(tmp_path), "--json").json["changes"]
    assert units(changes, "unit") == units(answers["status"]["units"], "name")
    assert sledge("status", *on_mock(tmp_path), "--json").json["units"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other_copies", "host"),
    [("*/*/roster.json", "new.example"), (".controller/rosters/*", "edge.example")],
    ids=["the controller's", "a host's"],
)
def test_a_roster_leads_to_nodes_that_have_left_the_file(answers, tmp_path, other_copies, host):
    copies = [*(tmp_path / "mock").glob(other_copies)]
    assert copies
    for copy in copies:
        copy.unlink()
    name = host.removesuffix(".example")
    nodes = {name: {"cluster": "d1", "host": host, "cores": 8}}
    write_testbed(tmp_path / "testbed.yaml", nodes=nodes)

    # A host's copy leads to another host only with the operator's consent.
    others = {unit["node"] for unit in answers["status"]["units"]} - {name}
    visits = [f"--visit={node}" for node in others] if name == "edge" else []
    changes = sledge("destroy", *on_mock(tmp_path), *visits, "--json").json["changes"]
    assert units(changes, "unit") == units(answers["status"]["units"], "name")


def test_the_tally_keeps_its_counts(answers, tmp_path):
    assert answers["metrics"]["sledge_applies_total"] > 0
    assert_same(samples.controller_metrics(tmp_path), answers["metrics"])


@pytest.mark.parametrize("release", since("9d4975a"))
def test_a_job_that_is_done_keeps_its_results(answers, tmp_path):
    assert answers["status"]["slices"]["job"]["state"] == "done"
    assert answers["results"]
    assert samples.results(tmp_path) == answers["results"]


@pytest.mark.slow
def test_a_run_is_reported_and_has_all_its_rows(answers, tmp_path):
    folder = tmp_path / "run"
    with (folder / "samples.csv").open(newline="") as file:
        rows = [(r["metric"], float(r["at"]), float(r["value"])) for r in csv.DictReader(file)]

    assert_same(sledge("report", folder, "--json").json, answers["report"])
    assert answers["report"]["title"] in (folder / "report.html").read_text()
    plots = {plot.stem for plot in folder.glob("plots/*.svg")}
    assert plots >= {"admission", "lte", "video", "cpu", "transcoding", "cache"}

    metrics = {metric for metric, _, _ in rows}
    recorded = read_run(folder).samples(metrics)
    read = [
        (metric, at, value)
        for metric in metrics
        for series in recorded.select(metric)
        for at, value in series.values.items()
    ]
    assert len(rows) > 1000
    assert sorted(read) == sorted(rows)


@pytest.mark.slow
def test_serve_goes_on_from_its_tokens_requests_and_history(answers, tmp_path):
    testbed = tmp_path / "testbed.yaml"
    assert_same(sledge("token", "list", testbed, "--json").json, answers["tokens"])
    with serving(testbed, tmp_path / "served") as server:
        slices, events, decisions = (
            server.call("GET", f"/api/v1/{path}", answers["operator"])[path]
            for path in samples.SERVED_PATHS
        )
        me = server.call("GET", "/api/v1/me", answers["tenant"])
        with server.open("GET", "/api/v1/me", answers["revoked"]) as refusal:
            assert refusal.status == 401
        ended = server.call("DELETE", "/api/v1/slices/rented", answers["tenant"])

    assert (me["tenant"], me["operator"], ended["state"]) == ("alpha", False, "withdrawn")
    assert slices.keys() == answers["slices"].keys()
    for name, released in answers["slices"].items():
        wording = dict.fromkeys(released.keys() & {"reason", "detail"}, ANY)
        assert_same(slices[name], released | wording)
    assert_same(events[: len(answers["events"])], answers["events"])
    assert_same(decisions[: len(answers["decisions"])], answers["decisions"])


@pytest.mark.slow
@pytest.mark.parametrize("release", since("9d4975a"))
def test_serve_keeps_the_promise_of_each_booking(release, answers, tmp_path):
    released = answers["slices"]
    booked = {name for name, each in released.items() if each["state"] == "booked"}
    assert booked == {"cell", "cores", "later"}
    assert released["started"]["state"] == "running"
    assert released["started"]["starts_at"]
    assert released["squatter"]["preempted_at"] == released["cores"]["starts_at"]

    with serving(tmp_path / "testbed.yaml", tmp_path / "served") as server:
        # It is worth more than `cores`, but came later.
        rival = released["cores"]["request"] | {"value": 10, "duration": "1h"}
        rival["start"] = released["cores"]["starts_at"]
        with server.open("PUT", "/api/v1/slices/rival", answers["tenant"], rival) as refusal:
            assert refusal.status == 409
            earliest = json.load(refusal)["earliest_start"]
        slices, decisions = (
            server.call("GET", f"/api/v1/{path}", answers["operator"])[path]
            for path in ("slices", "decisions")
        )

    assert datetime.fromisoformat(earliest) == datetime.fromisoformat(
        released["cores"]["expires_at"]
    )
    for name in (*booked, "started", "squatter"):
        assert_same(slices[name], released[name])
    changes = [c for each in decisions[len(answers["decisions"]) :] for c in each["changes"]]
    assert {c["unit"] for c in changes if c["action"] != "update"} == {*NEEDED_RESTARTS[release]}


@pytest.mark.parametrize("file", ["scenario.yaml", "run/inputs/scenario.yaml"])
def test_a_scenario_and_its_testbed_mean_the_same(answers, tmp_path, file):
    scenario, run = load_scenario(tmp_path / file), answers["report"]
    for key in ("title", "duration", "sample_every"):
        assert getattr(scenario, key) == run[key]
    assert [(s.at, set(s.testbed.slices), s.without) for s in scenario.steps] == [
        (each["at"], set(each["slices"]), set(each["out_of_service"])) for each in run["timeline"]
    ]


def test_a_problem_has_the_same_solution(answers, tmp_path):
    assert_same(solve(load_problem(tmp_path / "problem.yaml")).to_dict(), answers["solve"])
