"""Commands, health, requirements and warnings of transcoders."""

import re
import subprocess
from dataclasses import replace

import imageio_ffmpeg
import pytest

from sledge import Controller, MockLab, load_testbed
from sledge.control import ApplyError
from sledge.hosts import Observed, Tail
from sledge.services import SERVICES
from sledge.services.transcode.settings import TranscodeSlice
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, node, tasks

TRANSCODE = SERVICES["transcode"]
FILM = "http://media.example/film.mp4"


@pytest.fixture
def lab(tmp_path):
    """A testbed with one slice, `tc`."""

    def load(quota=1, cores=6, transcode=None, **keys):
        file = write_testbed(
            tmp_path / "lab.yaml",
            nodes={"edge": node(1, cores=cores)},
            transcode=transcode or {},
            slices={"tc": asking("transcode", quota, **keys)} if quota else {},
        )
        return load_testbed(file)

    return load


def planned(control, testbed):
    [change] = control.plan(testbed).changes
    return change.unit


@pytest.mark.parametrize(
    ("source", "reading"),
    [
        (None, "-f lavfi -i testsrc2=size=1280x720:rate=25"),
        ("/srv/film.MP4", "-stream_loop -1 -i /input.MP4"),
        ("rtsp://camera.example/live", "-stream_loop -1 -i rtsp://camera.example/live"),
        ("https://tv.example/a.m3u8?b", "-stream_loop -1 -i https://tv.example/a.m3u8?b"),
    ],
)
def test_commands_that_always_worked_stay_the_same(lab, control, source, reading):
    assert " ".join(planned(control, lab(cores=17, input=source, codec="h265")).argv) == (
        f"ffmpeg -nostdin -y -hide_banner -nostats -progress pipe:1 -threads 16 {reading} "
        "-an -s 1280x720 -pix_fmt yuv420p -c:v libx265 -preset veryfast "
        "-x265-params log-level=error -threads 16 -f null -"
    )


def test_one_that_loops_by_seeking_is_left_alone_until_it_stops(lab, mock, control):
    control.apply(lab(input=FILM, transcode={"reopen_inputs": False}))
    assert not control.apply(lab(input=FILM)).changes
    assert [change.action for change in control.apply(lab(2, input=FILM)).changes] == ["update"]

    mock.crash("edge")
    control.apply(lab(input=FILM))
    [(_, unit, _)] = tasks(mock)
    assert "concat" in unit.argv
    assert not control.apply(lab(input=FILM)).changes


@pytest.mark.slow
def test_the_real_ffmpeg_accepts_the_h265_command_of_a_node_with_32_cores(lab, control):
    _, *arguments, output = planned(control, lab(cores=32, codec="h265", size="64x64")).argv
    ffmpeg = imageio_ffmpeg.get_ffmpeg_exe()
    subprocess.run([ffmpeg, *arguments, "-frames", "1", output], check=True, capture_output=True)


@pytest.mark.parametrize(
    ("source", "section", "network"),
    [
        ("http://127.0.0.1:8000/a.mp4", {}, "host"),
        ("http://0.0.0.0:8000/a.mp4", {}, "host"),
        ("rtsp://LocalHost/live", {}, "host"),
        ("udp://[::1]:5000", {}, "host"),
        ("http://localhost.example/a.mp4", {}, True),
        ("udp://239.0.0.1:5000", {"host_network": True}, "host"),
        ("/srv/film.mp4", {"host_network": True}, False),
    ],
)
def test_only_inputs_that_need_the_nodes_network_get_it(lab, control, source, section, network):
    [change] = control.apply(lab(input=source, transcode=section)).changes
    assert change.unit.network == network


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"codec": "h265", "size": "10x10"}, "Image size is too small"),
        ({"codec": "mpeg4", "size": "8192x16"}, "dimensions too large"),
        ({"input": "file:///srv/film.mp4"}, "No such file"),
    ],
)
def test_the_mock_refuses_what_ffmpeg_refuses(lab, control, keys, words):
    with pytest.raises(ApplyError, match=words):
        control.apply(lab(**keys))


def test_a_start_waits_for_a_frame_and_not_only_for_progress(lab, control):
    sign = planned(control, lab()).sign
    assert not re.search(sign, "frame=0\ndup_frames=1\nprogress=continue\n")
    assert re.search(sign, "frame=0\nprogress=continue\nframe=10\n")


@pytest.mark.parametrize("quota", [0.01, 2])
def test_a_hung_one_is_found_within_a_minute_and_restarted(lab, tmp_path, quota):
    now, testbed = 1e9, lab(quota)
    with MockLab(tmp_path / "timed", clock=lambda: now) as mock, Controller(mock) as control:
        control.apply(testbed)
        now += 600
        assert control.status(testbed).states == {"tc": "running"}
        mock.hang("edge")
        now += 59
        [unit] = control.status(testbed).units
        assert "ffmpeg has made no frame for" in unit.findings[0]
        assert [change.action for change in control.apply(testbed).changes] == ["restart"]
        assert control.status(testbed).states == {"tc": "running"}


@pytest.mark.parametrize(
    ("quota", "busy", "earlier", "now", "stalled"),
    [
        pytest.param(1, False, (7, 41), (7, 0), True, id="repeats its count, idle"),
        pytest.param(1, False, (7, 41), (7, 41), True, id="silent, idle"),
        pytest.param(1, False, None, None, True, id="never began"),
        pytest.param(1, True, (7, 41), (7, 0), True, id="spins"),
        pytest.param(0.01, False, (7, 41), (7, 0), True, id="tiny quota, idle"),
        pytest.param(0.01, True, (7, 41), (7, 0), False, id="tiny quota, at work"),
        pytest.param(0.01, True, (7, 300), (7, 300), False, id="tiny quota, silent at work"),
        pytest.param(1, False, (7, 41), (8, 0), False, id="waits for the next frame's time"),
        pytest.param(1, False, None, (7, 5), False, id="too young to tell"),
    ],
)
def test_a_stalled_ffmpeg_is_told_from_a_slow_one(lab, control, quota, busy, earlier, now, stalled):
    tails = {
        name: Tail(f"frame={output[0]}\nprogress=continue\n", age=output[1])
        for name, output in {"earlier stdout": earlier, "stdout": now}.items()
        if output
    }
    seen = Observed(planned(control, lab(quota)), True, tails=tails, uptime=400, busy=busy)
    assert [finding.fatal for finding in TRANSCODE.findings(seen, [seen])] == [True] * stalled
    assert not [*TRANSCODE.findings(replace(seen, running=False), [])]


@pytest.mark.parametrize(
    ("codec", "size", "cores", "source", "megabytes", "threads"),
    [
        ("h265", "1920x1080", 2, None, 385, 11),
        ("h264", "1920x1080", 33, None, 877, 111),
        ("h264", "1280x720", 129, None, 1169, 396),
        ("h265", "3840x2160", 5, None, 1579, 20),
        ("mpeg4", "320x180", 33, "/srv/4k.mp4", 1386, 131),
    ],
)
def test_default_limits_are_twice_what_was_measured(
    lab, control, codec, size, cores, source, megabytes, threads
):
    unit = planned(control, lab(cores=cores, codec=codec, size=size, input=source))
    assert unit.memory > 2e6 * megabytes
    assert unit.pids > 2 * threads


@pytest.mark.parametrize("need", ["Docker", "CPU quotas", "image sledge-ffmpeg"])
def test_a_lack_is_only_a_note_until_a_slice_needs_it(lab, mock, control, need):
    mock.lack("server1.example", need)
    for quota, ok in [(0, True), (1, False)]:
        [check] = [each for each in control.doctor(lab(quota)) if each.name == need]
        assert check.passed == ok
        assert check.remedy


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("rtsp://me:hunter2@camera.example/live", "has a password"),
        ("srt://camera.example:9000?passphrase=hunter2", "has a password"),
        ("file:///srv/film.mp4", "leave out file://"),
        ("rtp://239.0.0.1:5004", "transcode.host_network"),
        ("srt://:9000?mode=listener", "transcode.host_network"),
        ("htp://media.example/film.mp4", "starts with htp://"),
    ],
)
def test_loading_warns_of_a_doubtful_input(lab, caplog, source, words):
    lab(input=source)
    assert "slices.tc.input" in caplog.text
    assert words in caplog.text
    assert "hunter2" not in caplog.text


def test_a_named_input_is_warned_of_once_where_it_is_written(lab):
    media = {"camera": "rtsp://me:hunter2@camera.example/", "film": FILM, "own": "udp://[::1]:5000"}
    [warning] = TRANSCODE.warnings(lab(input="camera", transcode={"media": media}))
    assert warning.path == ("transcode", "media", "camera")


@pytest.mark.parametrize(
    ("key", "typed", "meant"),
    [
        ("codec", "H.264", "h264"),
        ("codec", "x265", "h265"),
        ("size", "1080P", "1920x1080"),
        ("size", "640 \N{MULTIPLICATION SIGN} 360", "640x360"),
        ("size", "640:360", "640x360"),
    ],
)
def test_other_tools_spellings_are_understood(lab, key, typed, meant):
    assert getattr(lab(**{key: typed}).slices_of(TranscodeSlice)["tc"], key) == meant
