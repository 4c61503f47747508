"""The paper's Figs. 14 and 15, on the real programs. `-s` shows what was measured."""

import os
import statistics
import sys

import pytest
import yaml

from sledge.replay import calibrate, read_run
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.rigs.sshd import Sshd

pytestmark = [pytest.mark.radio, pytest.mark.timeout(900)]

USED, PLANNED = "sledge_node_service_cpu_used_cores", "sledge_node_cpu_planned_cores"
BITRATE, STALLS = "sledge_slice_video_bitrate_bytes_per_second", "sledge_slice_video_stalls_total"


@pytest.fixture
def play(environment, tmp_path, netns, name):
    """Replays a shipped scenario on its testbed, moved to a machine that has only its loopback."""

    def replay(scenario, **sections):
        scenario = PROJECT / "scenarios" / f"{scenario}.yaml"
        shipped = scenario.with_name(yaml.safe_load(scenario.read_text())["testbed"])
        keys = yaml.safe_load(shipped.read_text()) | {"name": name} | sections
        keys["wifi"]["environment"] = environment
        with Sshd(tmp_path / "sshd", netns=netns) as sshd:
            for machine in (*keys["nodes"].values(), *keys["wifi"]["clients"].values()):
                machine.update(host="lab", python=sys.executable, workdir=sshd.home / "work")
            testbed = write_testbed(tmp_path / "here.yaml", ssh={"config": sshd.config}, **keys)
            sledge("replay", scenario, "--testbed", testbed, "--out", tmp_path / "run", timeout=800)
        print(f"\nThe run is in {tmp_path / 'run'}. The load was {os.getloadavg()[1]:.1f}.")
        return read_run(tmp_path / "run")

    return replay


def admitted(run):
    return [" ".join(n for n, held in e.slices.items() if held["admitted"]) for e in run.timeline]


def phase_means(run, values):
    """A series' mean from 10 s after each decision was in force until the next was due."""
    ends = [*(entry.at for entry in run.timeline[1:]), run.manifest.duration]
    spans = [
        (entry.at + entry.late + 10, end) for entry, end in zip(run.timeline, ends, strict=True)
    ]
    found = [[value for at, value in values.items() if a < at < b] or [0] for a, b in spans]
    return [round(statistics.mean(each), 3) for each in found]


def assert_played_without_a_stall(run, *slices):
    recorded = run.samples({BITRATE, STALLS})
    for name in slices:
        assert statistics.median(recorded.total(BITRATE, slice=name).values()) == 400e3 / 8
        assert max(recorded.total(STALLS, slice=name).values()) == 0


def test_five_tenants_take_turns_on_three_channels(play):
    run = play("shared-channels")
    used = phase_means(run, run.samples({USED}).total(USED, node="desk"))
    [estimate] = calibrate(run).estimates
    print(f"{used=} late={[entry.late for entry in run.timeline]} {estimate.collateral}")

    assert admitted(run) == ["vs1 vs2 vs3", "vs1 vs2 vs4", "vs2 vs4 vs5"]
    assert_played_without_a_stall(run, *run.slices)
    assert 3 * estimate.collateral["idle_cores"] > max(used)
    assert "Virtual radios: desk/ap1" in (run.folder / "report.html").read_text()


def test_transcoders_keep_to_their_quotas_and_the_node_to_its_ceiling(play, image):
    run = play("shared-cpu", transcode={"image": image})
    recorded = run.samples({USED, PLANNED})
    total = recorded.total(USED, node="desk")
    used, planned = (phase_means(run, each) for each in (total, recorded.total(PLANNED)))
    jobs = phase_means(run, recorded.total(USED, node="desk", service="transcode"))
    print(f"{used=} {planned=} {jobs=} peak={max(total.values())}")

    assert admitted(run) == [
        "vs1 vs2",
        "vs1 vs2 tc1 tc2",
        "vs1 tc1 tc2 tc3 tc4",
        "tc1 tc2 tc3 tc4 tc5",
    ]
    assert jobs == pytest.approx([0.16 * count for count in (0, 2, 4, 5)], rel=0.1)
    assert all(burnt <= 1.02 * plan <= 1.02 for burnt, plan in zip(used, planned, strict=True))
    assert_played_without_a_stall(run, "vs1", "vs2")
