"""Replays on a real sshd and the real Docker engine."""

import json
import signal
import subprocess
import sys

import pytest

from sledge.replay import load_scenario, read_run, replay
from tests.replay.scenarios import job, submit, write_scenario
from tests.rigs import docker
from tests.rigs.cli import COMMAND, write_testbed
from tests.rigs.waiting import eventually

CPU, QUOTA = "sledge_slice_cpu_seconds_total", "sledge_slice_cpu_quota_cores"
FRAMES = "sledge_slice_frames_total"
SMALL = {"size": "160x90", "codec": "mpeg4"}


@pytest.fixture(autouse=True)
def _lab(tmp_path, name, sshd, image):
    write_testbed(
        tmp_path / "lab.yaml",
        name=name,
        ssh={"config": sshd.config},
        transcode={"image": image},
        nodes={"edge1": {"cluster": "d1", "host": "lab1", "cores": 2, "python": sys.executable}},
    )


def test_events_keep_to_one_clock_and_their_lateness_is_recorded(tmp_path, name):
    # No container starts within 10 ms, so the second event has to wait for the first.
    events = [
        submit(at, tc1=job(cores, **SMALL)) for at, cores in {0: 0.3, 0.01: 0.2, 2: 0.1}.items()
    ]
    scenario = load_scenario(write_scenario(tmp_path, events, duration=2.5))
    run = replay(scenario, tmp_path / "run", report=False)

    first, second, third = run.timeline
    assert run.manifest.outcome == "completed"
    assert not run.manifest.simulated
    assert all(0 <= entry.queued < entry.late for entry in run.timeline)
    assert second.at + second.queued >= first.late - 0.002
    assert [change["action"] for change in third.changes] == ["update"]
    assert "mpeg4" in (run.folder / "logs/edge1.ffmpeg-tc1.log").read_text()
    assert docker.containers(name) == []


def test_ctrl_c_cleans_up_and_reports_what_was_recorded(tmp_path, name):
    events = [submit(0, tc1=job(0.2, **SMALL)), {"at": "50m", "withdraw": "tc1"}]
    file = write_scenario(tmp_path, events, duration="1h", sample_every=0.2)
    out = tmp_path / "run"

    def has_recorded_work():
        started = (out / "run.json").exists() and (out / "timeline.json").read_text().count("tc1")
        # ffmpeg burns CPU for a while before it first reports its frames.
        return started and all(
            len({*read_run(out).samples({metric}).total(metric).values()}) > 2
            for metric in (CPU, FRAMES)
        )

    with subprocess.Popen(
        [*COMMAND, "replay", file, "--out", out], stderr=subprocess.PIPE
    ) as child:
        try:
            eventually(has_recorded_work, 120)
        finally:
            child.send_signal(signal.SIGINT)
        said = child.communicate(timeout=60)[1].decode()

    assert child.returncode == 130, said
    assert f"What was recorded is in {out}" in said
    assert docker.containers(name) == []
    assert [entry["at"] for entry in json.loads((out / "timeline.json").read_text())] == [0]
    assert {*read_run(out).samples({QUOTA}).total(QUOTA).values()} == {0.2}
    page = (out / "report.html").read_text()
    assert "did not complete (interrupted)" in page
    assert "tc1: frames a second" in page
    assert "imulated" not in page
