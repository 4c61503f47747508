import csv
import json
import shutil
from dataclasses import replace

import pytest
import yaml

from sledge import Controller, InputError, SledgeError, with_slices
from sledge.errors import LockedError
from sledge.replay import load_scenario, read_run, replay
from tests.replay.scenarios import (
    KEY,
    OPC,
    SIM,
    allocations,
    cell,
    job,
    submit,
    write_lab,
    write_scenario,
)
from tests.rigs.cli import sledge
from tests.rigs.labs import identities, tasks

QUOTA, CPU = "sledge_slice_cpu_quota_cores", "sledge_slice_cpu_seconds_total"
TWO_JOBS = [submit(0, tc1=job(1)), submit(20, tc2=job(2))]


@pytest.fixture
def play(tmp_path, mock):
    def play(events, progress=None, **keys):
        scenario = load_scenario(write_scenario(tmp_path, events, **keys))
        return replay(scenario, tmp_path / "run", mock, report=False, progress=progress)

    return play


@pytest.mark.slow
def test_the_command_leaves_the_folder_that_the_contract_names(tmp_path):
    file = write_scenario(tmp_path, [submit(0, ls1=cell(24)), {"at": "0.5m", "withdraw": ["ls1"]}])
    out = tmp_path / "runs" / "first"
    told = sledge("replay", file, "--dry-run", "--out", out, "--json").json

    timeline = json.loads((out / "timeline.json").read_text())
    assert [(entry["at"], [*entry["slices"]]) for entry in timeline] == [(0, ["ls1"]), (30, [])]
    assert timeline[0]["slices"]["ls1"]["allocation"] == {"edge1": 24}
    assert (told["timeline"], told["outcome"], told["simulated"]) == (timeline, "completed", True)
    assert told["report"] == str(out / "report.html")
    assert "Simulated" in (out / "report.html").read_text()
    with (out / "samples.csv").open() as rows:
        assert {row["simulated"] for row in csv.DictReader(rows)} == {"1"}
    assert {"sledge-ctl", "highspy"} <= read_run(out).manifest.software.keys()
    [log] = (out / "logs").glob("edge1.enb-*")
    assert "eNodeB started" in log.read_text()


@pytest.mark.slow
def test_a_virtual_hour_burns_an_hour_of_cpu_and_misses_no_short_slice(play, mock):
    events = [submit(0, long=job(2)), submit(1000, short=job(1)), {"at": 1003, "withdraw": "short"}]
    recorded = play(events, duration="1h", sample_every=None).samples({CPU})
    assert recorded.total(CPU, slice="long")[3600] == pytest.approx(7200)
    assert recorded.total(CPU, slice="short")[1002] == pytest.approx(2)
    assert len(recorded.times) < 150
    assert tasks(mock) == []


def test_a_resubmitted_slice_is_resized_in_place(play):
    run = play([submit(0, tc1=job(1)), submit(10, tc1=job(2.5))])
    assert [change["action"] for change in run.timeline[1].changes] == ["update"]
    quota = run.samples({QUOTA}).total(QUOTA)
    assert (quota[9], quota[10]) == (1, 2.5)


def test_a_failed_node_loses_its_slices_and_a_recovered_one_takes_those_that_wait(play):
    events = [submit(0, ls1=cell(24)), {"at": 10, "fail": "edge1"}, {"at": 20, "recover": "edge1"}]
    run = play(events)
    assert allocations(run, "ls1") == {0: {"edge1": 24}, 10: {}, 20: {"edge1": 24}}
    assert [entry.out_of_service for entry in run.timeline] == [(), ("edge1",), ()]


def test_a_failing_event_ends_the_run_cleanly_and_keeps_what_was_recorded(play, mock, tmp_path):
    mock.fail("ready", unit="ffmpeg-tc2", output="Unknown encoder")
    with pytest.raises(SledgeError, match=r"(?s)event at 20 s failed.*Unknown encoder.*recorded"):
        play(TWO_JOBS)
    run = read_run(tmp_path / "run")
    assert tasks(mock) == []
    assert (run.manifest.outcome, [entry.at for entry in run.timeline]) == ("failed", [0])
    assert run.samples({CPU}).total(CPU)[19] == pytest.approx(19)
    [log] = (run.folder / "logs").glob("*tc2*")
    assert "Unknown encoder" in log.read_text()


def test_a_host_that_cannot_be_cleaned_is_named_and_the_others_are_cleaned(play, mock):
    def cut(doing):
        if doing == "cleaning up":
            mock.disconnect("server1.example")

    with pytest.raises(SledgeError, match=r"(?s)edge1.*Run `sledge-ctl destroy"):
        play([submit(0, tc1=job(10))], cut)
    assert [host for host, _, _ in tasks(mock)] == ["server1.example"]


def test_slices_that_already_run_are_not_wiped(play, mock, control, tmp_path):
    control.apply(with_slices(write_lab(tmp_path), {"precious": job(1)}))
    before = identities(mock)
    with pytest.raises(SledgeError, match=r"carrying precious.*sledge-ctl destroy .*lab.yaml"):
        play(TWO_JOBS)
    assert identities(mock) == before
    assert not (tmp_path / "run").exists()


def test_nobody_else_can_apply_between_two_events(play, mock, tmp_path):
    testbed, refusals = write_lab(tmp_path), []

    def intrude(doing):
        if doing.startswith("20 s"):
            with Controller(mock) as other, pytest.raises(LockedError) as refusal:
                other.apply(testbed)
            refusals.append(str(refusal.value))

    play(TWO_JOBS, intrude)
    [refusal] = refusals
    assert "held by `replay`" in refusal


def test_an_earlier_run_is_never_overwritten(play):
    timeline = play(TWO_JOBS).folder / "timeline.json"
    before = timeline.read_text()
    with pytest.raises(InputError, match="never overwritten"):
        play([submit(0, other=job(1))])
    assert timeline.read_text() == before


def test_a_folder_that_cannot_be_made_is_refused_before_anything_starts(play, mock, tmp_path):
    (tmp_path / "run").write_text("a file")
    with pytest.raises(InputError, match="cannot hold the run"):
        play(TWO_JOBS)
    assert tasks(mock) == []


@pytest.mark.slow
@pytest.mark.parametrize("at_top", [False, True])
@pytest.mark.parametrize("kept_in", ["the testbed", "sims.yaml", "user_db.csv"])
def test_the_folder_has_no_secret_and_is_enough_to_repeat_the_run(kept_in, at_top, mock, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    (source / "sims.yaml").write_text(yaml.safe_dump({"ue1": SIM}))
    row = f"ue1,mil,{SIM['imsi']},{KEY},opc,{OPC},8000,000000001234,7,dynamic\n"
    (source / "user_db.csv").write_text(row)
    sims = {"subscribers": {"ue1": SIM | {"key": KEY.upper()}}}
    sims = sims if kept_in == "the testbed" else {"subscribers_file": kept_in}
    spare = "5eed" + "9" * 28
    keys = {"lte": {"earfcn": 3400}, **sims} if at_top else {"lte": {"earfcn": 3400, **sims}}
    testbed = write_lab(source, ssh={"config": "ssh_config"}, **keys, **{"x-spare": spare})
    testbed.path.write_text(f"# the spare SIM: {spare}\n{testbed.path.read_text()}")
    camera = job(1, input="rtsp://admin:hunter2@camera.example/live")
    scenario = load_scenario(write_scenario(source, [submit(0, ls1=cell(24), tc1=camera)]))
    mock.fail("stop", unit="ffmpeg-tc1", output=f"{camera['input']} said {KEY.upper()}")
    with pytest.raises(SledgeError):
        replay(scenario, tmp_path / "run", mock, report=False)

    files = [each for each in (tmp_path / "run").rglob("*") if each.is_file()]
    everything = "".join(each.read_text() for each in files).lower()
    assert "rtsp://camera.example/live said 0000" in everything
    assert not [secret for secret in (KEY, OPC, spare, "hunter2") if secret in everything]

    shutil.rmtree(source)
    copy = load_scenario(tmp_path / "run/inputs/scenario.yaml")
    assert copy.testbed.ssh.config == str(source / "ssh_config")
    with Controller(mock) as control:
        control.destroy(scenario.testbed)
    again = replay(copy, tmp_path / "again", mock, report=False)
    assert again.timeline == read_run(tmp_path / "run").timeline


def test_another_testbed_can_stand_in_for_the_scenarios(tmp_path, mock):
    file = write_scenario(tmp_path, [submit(0, tc1=job(3))])
    (tmp_path / "small").mkdir()
    nodes = {"tiny": {"cluster": "d1", "host": "tiny.example", "cores": 4}}
    small = write_lab(tmp_path / "small", nodes=nodes)
    scenario = replace(load_scenario(file, small.path), duration=1)
    assert allocations(replay(scenario, tmp_path / "run", mock, report=False), "tc1") == {
        0: {"tiny": 3}
    }
