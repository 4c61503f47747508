"""Replays and sweeps through a server on mock hardware, beside another tenant."""

import json
import subprocess
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pandas
import pytest

from sledge import Client, InputError, SledgeError
from sledge.hosts import in_background
from sledge.replay import load_script, read_run, replay, sweep
from tests.replay.scenarios import allocations, submit
from tests.rigs.cli import COMMAND, sledge
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, Served, cores

pytestmark = pytest.mark.slow

CPU = "sledge_slice_cpu_seconds_total"
LIMITS = {"max_demand": {"transcode": 4}, "max_duration": "1h", "max_advance": "1d", "max_value": 9}


@pytest.fixture
def lab(tmp_path, mock):
    served = Served(tmp_path / "lab.yaml", mock)
    tenants = LAB["tenants"] | {"alpha": LAB["tenants"]["alpha"] | LIMITS | {"max_rate": 1000}}
    yield served.start(LAB | {"tenants": tenants})
    served.stop()


@pytest.fixture
def alpha(lab, monkeypatch):
    monkeypatch.setenv("SLEDGE_TOKEN", lab.alpha.token)
    # So that no slice expires in mid-run on a slow machine.
    monkeypatch.setattr("sledge.replay.drivers.requests._GRACE_SECONDS", 900)
    with closing(Client(lab.url)) as client:
        yield client


@pytest.fixture
def write(tmp_path):
    """Write a scenario that names no testbed."""

    def write(events, **keys):
        document = {"version": 1, "duration": 0.3, "sample_every": 0.1, **keys, "events": events}
        (tmp_path / "scenario.yaml").write_text(json.dumps(document, indent=1))
        return tmp_path / "scenario.yaml"

    return write


@pytest.fixture
def play(write, alpha, tmp_path):
    def play(events, within=None, **keys):
        script = load_script(write(events, **keys))
        return replay(script, tmp_path / "run", server=alpha, within=within, report=False)

    return play


def booking(seconds_from_now=0, **keys):
    start = datetime.now(UTC) + timedelta(seconds=seconds_from_now)
    return {"start": start.isoformat(), "duration": "10m", **keys}


def test_the_command_writes_the_run_from_the_tenants_own_series_logs_and_results(
    lab, alpha, write, tmp_path
):
    lab.beta.put("theirs", cores(1))
    alpha.request("mine", cores(0.5))
    events = [
        submit(0, film=cores(1, output="mp4", value=3), brief=cores(1)),
        {"at": 0.2, "withdraw": "brief"},
        submit(0.4, film=cores(2, output="mp4", value=3)),
    ]
    out = tmp_path / "run"
    printed = sledge("replay", write(events, duration=2), "--server", lab.url, "--out", out)

    run = read_run(out)
    assert allocations(run, "film") == {0: {"edge3": 1}, 0.2: {"edge3": 1}, 0.4: {"edge3": 2}}
    assert [entry.value for entry in run.timeline] == [4, 3, 3]
    assert run.timeline[2].changes == ({"node": "edge3", "slice": "film", "action": "update"},)
    assert "gets edge3 2 cores" in printed.out
    assert (run.manifest.tenant, run.manifest.simulated) == ("alpha", True)
    assert {each.name for each in (out / "logs").iterdir()} == {
        "edge3.ffmpeg-film.log",
        "edge3.ffmpeg-brief.log",
    }
    assert (out / "results/film/edge3/simulated.txt").exists()
    assert f"played by alpha through {lab.url}" in (out / "report.html").read_text()
    recorded = "".join(file.read_text() for file in out.rglob("*") if file.is_file())
    assert not any(words in recorded for words in ("theirs", "mine", lab.alpha.token))
    assert [*alpha.slices()] == ["mine"]
    assert lab.beta.story("theirs") == ["admitted"]


def test_samples_are_the_callers_own_and_have_the_time_of_their_round(lab, alpha):
    lab.beta.put("theirs", cores(1))
    alpha.request("mine", cores(2))

    def cpu():
        answer = lab.alpha.get("samples")
        assert {each["labels"]["slice"] for each in answer["samples"]} == {"mine"}
        return [(answer["round"], s["value"]) for s in answer["samples"] if s["metric"] == CPU]

    [(first, before)] = eventually(cpu)
    # A round may be under way, in which this node has yet to answer.
    assert eventually(lambda: any(time > first and used > before for time, used in cpu()))


def test_a_step_is_sent_in_an_order_that_the_limits_and_the_ties_allow(play, lab):
    phone = {"service": "lte", "demand": {"d1": 12}, "subscribers": ["ue-alpha"], "group": "app"}
    events = [
        submit(0, tail=cores(1, beside="head"), head=cores(3)),
        # Growing first would be over the limit of 4 cores.
        submit(0.1, tail=cores(3, beside="head"), head=cores(1)),
        {"at": 0.2, "withdraw": "tail", "submit": {"phone": phone, "app": cores(3, group="app")}},
    ]
    run = play(events)
    assert allocations(run, "tail") == {0: {"edge3": 1}, 0.1: {"edge3": 3}, 0.2: None}
    assert run.timeline[-1].admitted == 3
    assert run.timeline[-1].slices["app"]["group"] == "app"
    assert lab.alpha.get("slices")["slices"] == {}


@pytest.mark.parametrize(
    ("late", "error"),
    [
        (submit(9, b=cores(3.5)), r":\d+: events\[1\].submit.b.demand: brings .* 4.5 cores"),
        (submit(9, b=cores(1, value=10)), "submit.b.value: is over your limit of 9"),
        (submit(9, b=cores(1, input="clip-beta")), "b.input: must name one of your media"),
        (submit(9, b=cores(1, "d9")), 'b.demand.d9: there is no cluster "d9"'),
        (submit(9, b=cores(1, tenant="beta")), "b.tenant: comes from your token"),
        (submit(9, b=cores(1, duration="9h")), "b.duration: cannot be played through a server"),
        (submit(9, b="transcode"), "submit.b: should be a mapping"),
        (submit(9, theirs=cores(1)), "submit.theirs: that name is taken"),
        ({"at": 9, "fail": "edge1"}, r"events\[1\].fail: is for the operator alone"),
        (
            {"at": 9, "run": {"look": {"target": "edge1", "command": "id"}}},
            "look.target: .* only the operator",
        ),
        (
            {"at": 9, "run": {"look": {"target": "a", "command": "id"}}},
            "look.target: a takes no commands from a tenant",
        ),
    ],
)
def test_the_whole_scenario_is_checked_before_its_first_request(play, lab, tmp_path, late, error):
    lab.beta.put("theirs", cores(1))
    with pytest.raises(InputError, match=error):
        play([submit(0, a=cores(1)), late], duration=10)
    assert lab.alpha.get("events")["events"] == []
    assert not (tmp_path / "run").exists()


def test_a_scenario_longer_than_a_rental_may_be_is_refused(play):
    with pytest.raises(InputError, match=r"a\.duration: is over your limit of 3600 s"):
        play([submit(0, a=cores(1))], duration="2h")


def test_the_steps_together_must_fit_the_budget(play, lab):
    lab.edit(tenants={"alpha": {"budget": {"period": "7d", "transcode": 3}}})
    eventually(lambda: lab.alpha.get("me")["budgets"])
    events = [submit(0, a=cores(2)), {"at": "1h", "withdraw": "a", "submit": {"b": cores(2)}}]
    with pytest.raises(InputError, match=r"events\[1\]: brings the run to 4.5 core-hours"):
        play(events, duration="2h")
    with pytest.raises(InputError, match=r"submit.a: is over your budget of 3 core-hours"):
        play(events[:1], duration="2h")


def test_in_a_booked_group_the_slices_share_its_room_and_nobody_outbids_them(play, lab, alpha):
    times = booking(3)
    alpha.request_group("slot", {"one": cores(2, **times), "two": cores(1, **times)})
    lab.beta.put("rival", cores(5, value=100))
    run = play([submit(0, a=cores(2.5, value=2)), submit(0.1, b=cores(1))], within="slot")

    start = datetime.fromisoformat(times["start"]).replace(microsecond=0)
    assert datetime.fromisoformat(run.manifest.started) >= start
    assert allocations(run, "a") == {0: {"edge3": 2.5}, 0.1: {"edge3": 2.5}}
    assert allocations(run, "b")[0.1] == {}  # the node has room for it, but the booking has none
    assert run.manifest.within == "slot"
    assert [*alpha.slices()] == ["one", "two"]


@pytest.mark.parametrize(
    ("name", "duration", "error"),
    [("slt", 1, 'no booking "slt". Did you mean "slot"'), ("slot", "11m", "too soon for a run")],
)
def test_a_booking_must_exist_and_last(play, alpha, name, duration, error):
    alpha.request("slot", cores(2, **booking(3600)))
    with pytest.raises(InputError, match=error):
        play([submit(0, a=cores(1))], within=name, duration=duration)


@pytest.mark.parametrize("own", [{"a": cores(2)}, {"other": cores(2, group="g")}])
def test_the_tenants_own_slices_are_never_replaced(play, alpha, own):
    [(name, keys)] = own.items()
    alpha.request(name, keys)
    with pytest.raises(SledgeError, match=f"you already have {name}"):
        play([submit(0, a=cores(1, group="g"))])
    assert alpha.slice(name).allocation == {"edge3": 2}


def test_a_killed_run_records_being_outbid_and_has_given_each_slice_an_end(
    lab, alpha, write, tmp_path
):
    events = [submit(0, long=cores(2), brief=cores(1)), {"at": "10m", "withdraw": "brief"}]
    file, out = write(events, duration="20m", warm_up=0), tmp_path / "run"
    command = [*COMMAND, "replay", file, "--server", lab.url, "--out", out]

    def timeline():
        return (out / "run.json").exists() and (out / "timeline.json").read_text()

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as child:
        try:
            eventually(lambda: "brief" in (timeline() or ""), 120)
            lab.beta.put("rival", cores(4, value=50))
            eventually(lambda: "evicted" in timeline())
        finally:
            child.kill()

    last = read_run(out).timeline[-1]
    assert (last.events, last.admitted) == (("changed by the server",), 1)
    asked = {name: each.request["duration"] for name, each in alpha.slices().items()}
    assert asked == {"long": "1215.000s", "brief": "615.000s"}


def test_a_run_whose_slice_someone_ends_has_failed(play, lab, tmp_path):
    timeline = tmp_path / "run/timeline.json"

    def end_it(name):
        eventually(lambda: timeline.exists() and name in timeline.read_text(), 120)
        lab.operator.delete(name)

    ending = in_background(end_it, "doomed")
    with pytest.raises(SledgeError, match="the server no longer has doomed"):
        play([submit(0, doomed=cores(1), other=cores(1))], duration="2m")
    ending.result()
    assert lab.alpha.get("slices")["slices"] == {}


def test_a_command_goes_to_a_slice_of_the_tenants_own_image(play, lab):
    lab.edit(tenants={"alpha": {"images": ["lab/*"]}})
    eventually(lambda: lab.alpha.get("me")["max_value"] != LIMITS["max_value"])
    own = {"service": "container", "demand": {"d1": 1}, "image": "lab/ml"}
    run = play([submit(0, ml=own) | {"run": {"look": {"target": "ml@edge1", "command": "id"}}}])
    assert [(each.name, each.outcome) for each in run.commands] == [("look", "simulated")]


def test_a_slice_that_cannot_start_fails_the_run_and_the_others_are_ended(play, lab, tmp_path):
    lab.mock.fail("ready", unit="*-b", output="no such codec", times=None)
    with pytest.raises(SledgeError, match=r"The event at 0.1 s failed:\nb is failed"):
        play([submit(0, a=cores(1)), submit(0.1, b=cores(1, "d1"))])
    assert read_run(tmp_path / "run").manifest.outcome == "failed"
    assert lab.alpha.get("slices")["slices"] == {}


def test_a_sweep_goes_through_the_server_and_on_after_a_kill(lab, alpha, write, tmp_path):
    file = write([submit(0, a=cores("{{ n }}"))], parameters={"n": 1})
    out = tmp_path / "sweep"
    with pytest.raises(InputError, match=r"over your limit of 4 cores\nThat is with n=5"):
        sweep(file, out, {"n": [1, 5]}, server=alpha)
    sweep(file, out, {"n": [1, 4]}, server=alpha, report=False)
    killed = out / "runs/02-01/run.json"
    manifest = json.loads(killed.read_text()) | {"outcome": "unfinished"}
    alpha.request("a", cores(4))
    # Long after the kill, a slice of that name cannot be the run's.
    killed.write_text(json.dumps(manifest | {"started": "2020-01-01T00:00:00+00:00"}))
    with pytest.raises(SledgeError, match="you already have a"):
        sweep(file, out, {"n": [1, 4]}, server=alpha, report=False)
    (out / "attempts/02-01.1").rename(killed.parent)
    killed.write_text(json.dumps(manifest | {"started": booking(60)["start"]}))

    sweep(file, out, {"n": [1, 4]}, server=alpha, repeat=2, report=False)
    table = pandas.read_csv(out / "summary.csv")
    assert [*table["a.granted_cores"]] == [1, 4, 1, 4]
    assert alpha.slices() == {}
    with closing(Client(lab.url, lab.beta.token)) as beta, pytest.raises(InputError, match="alpha"):
        sweep(file, out, {"n": [1, 4]}, server=beta, repeat=2)
