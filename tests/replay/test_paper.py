"""The shipped scenarios, on the mock."""

from dataclasses import replace
from xml.etree import ElementTree

import pytest

from sledge import MockLab
from sledge.replay import load_scenario, replay, write_report
from tests.replay.scenarios import allocations
from tests.rigs.cli import PROJECT

pytestmark = pytest.mark.slow


def shipped(name):
    return replace(load_scenario(PROJECT / "scenarios" / f"{name}.yaml"), sample_every=80)


def play(name, folder):
    with MockLab() as mock:
        return replay(shipped(name), folder, mock, report=False)


def admitted(entry):
    return [name for name, each in entry.slices.items() if each["admitted"]]


@pytest.fixture(scope="module")
def arena(tmp_path_factory):
    return play("arena", tmp_path_factory.mktemp("arena"))


def test_ls1_gets_the_resource_blocks_of_table_1_and_the_solver_evicts_it(tmp_path):
    run = play("lte-slices", tmp_path)
    assert allocations(run, "ls1") == {
        0: {"enb1": 24, "enb3": 24, "enb4": 42},
        40: {"enb3": 24, "enb4": 24},
        80: {},
    }
    last = run.timeline[-1]
    assert last.events == ("submit ls2, ls3",)
    assert last.slices["ls1"]["evicted"]
    assert last.slices["ls1"]["reason"].startswith("d3 has 2 RB free and 24 are needed")

    metric = "sledge_slice_resource_blocks"
    in_masks = run.samples({metric}).total(metric, slice="ls1")
    assert [in_masks.get(at) for at in (0, 39, 40, 79, 80)] == [90, 90, 48, 48, None]


def test_video_tenants_4_and_5_wait_for_a_channel(tmp_path):
    run = play("video-tenants", tmp_path)
    assert {entry.at: admitted(entry) for entry in run.timeline} == {
        0: ["vs1", "vs2", "vs3"],
        70: ["vs1", "vs2", "vs4"],
        140: ["vs2", "vs4", "vs5"],
    }
    for name in ("vs4", "vs5"):
        assert "WiFi channels: 0 free" in run.timeline[0].slices[name]["reason"]
    metric = "sledge_slice_video_buffer_seconds"
    buffers = run.samples({metric})
    assert [min(buffers.total(metric, slice=name)) for name in ("vs4", "vs5")] == [70, 140]


def test_arena_carries_eleven_slices_and_its_transcoders_displace_no_radio_slice(arena):
    jobs = "tc1 tc2 tc3 tc4 tc5"
    assert {entry.at: " ".join(admitted(entry)) for entry in arena.timeline} == {
        0: "ls1 ls2 ls3 vs1 vs2 vs3",
        20: f"ls1 ls2 ls3 vs1 vs2 vs3 {jobs}",
        40: f"ls1 ls2 ls3 vs1 vs2 vs3 {jobs}",
        70: f"ls1 ls2 ls3 vs1 vs2 vs4 {jobs}",
        80: f"ls2 ls3 vs1 vs2 vs4 {jobs}",
        140: f"ls2 ls3 vs2 vs4 vs5 {jobs}",
    }


def test_arenas_nodes_fill_up_to_five_cores_of_six_and_never_beyond(arena):
    metric = "sledge_node_cpu_utilization_ratio"
    busiest = max(max(each.values.values()) for each in arena.samples({metric}).select(metric))
    assert 0.82 < busiest <= 5 / 6 + 1e-5


def test_arenas_report_has_the_papers_figures_each_marked_as_simulated(arena):
    page = write_report(arena).read_text()
    expected = {
        "admission": {"ls1", "vs5", "waiting"},
        "lte": {"ls1: RBs", "ls3: downlink (Mbit/s)", "enb4", "ue6"},
        "video": {"vs4: bitrate (Mbit/s)", "vs5: buffer (s)"},
        "cpu": {"enb1: cores", "ceiling", "lte", "wifi", "transcode"},
        "transcoding": {"tc5: frames a second", "quota"},
    }
    assert {plot.stem for plot in (arena.folder / "plots").iterdir()} == expected.keys()
    for name, words in expected.items():
        svg = (arena.folder / "plots" / f"{name}.svg").read_text()
        texts = {text.strip() for text in ElementTree.fromstring(svg).itertext()}
        assert svg in page
        assert words <= texts
        assert any("simulated" in text for text in texts)


@pytest.mark.parametrize("name", ["neighbours", "neighbours-unlimited"])
def test_the_neighbours_of_fig_1_are_all_admitted(name, tmp_path):
    crowded = play(name, tmp_path).timeline[1]
    assert admitted(crowded) == ["live", "greedy1", "greedy2"]


def test_two_cores_carry_fig_14s_three_virtual_links(tmp_path):
    run = play("shared-channels", tmp_path)
    turns = [" ".join(admitted(entry)) for entry in run.timeline]
    assert turns == ["vs1 vs2 vs3", "vs1 vs2 vs4", "vs2 vs4 vs5"]
    assert "WiFi channels: 0 free" in run.timeline[0].slices["vs4"]["reason"]


def test_transcoders_get_the_cpu_that_virtual_links_leave_and_no_more(tmp_path):
    run = play("shared-cpu", tmp_path)
    jobs = [[name for name in admitted(entry) if name.startswith("tc")] for entry in run.timeline]
    assert [*map(len, jobs)] == [0, 2, 4, 5]
    metric = "sledge_node_service_cpu_used_cores"
    assert 0.7 < max(run.samples({metric}).total(metric, node="desk").values()) <= 1
