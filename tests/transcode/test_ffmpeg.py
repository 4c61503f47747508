"""The real ffmpeg, in the real Docker engine."""

import json
import shutil
import subprocess

import imageio_ffmpeg
import pytest

from sledge import Controller, load_testbed
from sledge.control import ApplyError
from sledge.services import SERVICES
from tests.rigs import docker
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.rigs.web_server import WebServer

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-v", "error"]
CLIP_FRAMES = 25


@pytest.fixture
def apply(tmp_path, name, image):
    """Runs these slices on this machine, and returns a function that counts their frames."""

    def apply(slices, **section):
        node = {"cluster": "d1", "host": "local", "cores": 2, "reserved_cores": 0}
        file = write_testbed(
            tmp_path / "lab.yaml",
            name=name,
            nodes={"a": node | {"workdir": tmp_path / "work"}},
            transcode={"image": image, **section},
            slices=slices,
        )
        testbed = load_testbed(file)
        control.apply(testbed)
        return lambda: {
            sample.labels["slice"]: sample.value
            for sample in SERVICES["transcode"].samples(control.sample(testbed, "a").units)
            if sample.metric.name == "sledge_slice_frames_total"
        }

    with Controller() as control:
        yield apply


def clip(path, *options):
    """Lossless, so that it is larger than the buffer within which ffmpeg can always seek."""
    path.parent.mkdir(exist_ok=True)
    source = ["-f", "lavfi", "-i", "testsrc2=size=160x120", "-frames", str(CLIP_FRAMES)]
    lossless = ["-c:v", "libx264", "-qp", "0", "-preset", "ultrafast"]
    subprocess.run([*FFMPEG, *source, *lossless, *options, path], check=True)
    return path


def test_inputs_that_cannot_seek_or_are_not_one_file_are_read_over_and_over(apply, tmp_path):
    clip(tmp_path / "site/l'été.mp4", "-movflags", "faststart")
    clip(tmp_path / "site/film.mkv")
    with WebServer(tmp_path / "site") as server:
        server.ranges = False
        inputs = {
            "raw": clip(tmp_path / "raw.h264"),
            "hls": clip(tmp_path / "hls/l'été.m3u8", "-hls_playlist_type", "vod"),
            "dash": clip(tmp_path / "dash/v.mpd"),
            "mp4": f"{server.url}/l'été.mp4",
            "mkv": f"http://me:secret@127.0.0.1:{server.server_port}/film.mkv",
        }
        jobs = {n: asking("transcode", 0.2, input=i, size="32x32") for n, i in inputs.items()}
        frames = apply(jobs)
        eventually(
            lambda: {n for n, count in frames().items() if count > 4 * CLIP_FRAMES} == {*jobs}
        )


def test_limits_are_in_force_and_change_without_a_restart(apply, name):
    slices = {"tc": asking("transcode", 0.5, size="64x64", realtime=True)}
    assert apply(slices)()["tc"] > 0
    [started] = docker.containers(name)
    assert 200e6 < started.attrs["HostConfig"]["Memory"] < 400e6
    assert started.attrs["HostConfig"]["PidsLimit"] == 528

    apply(slices, memory="100 MB", pids=64)
    [same] = docker.containers(name)
    assert same.id == started.id
    assert [same.attrs["HostConfig"][key] for key in ("Memory", "PidsLimit")] == [100e6, 64]


def test_a_start_that_needs_more_than_its_memory_fails_and_says_so(apply, name):
    with pytest.raises(ApplyError, match="lack of memory"):
        apply({"tc": asking("transcode", 1, size="1920x1080")}, memory="40 MB")
    assert docker.containers(name) == []


def probe(path):
    """What ffprobe decodes of each stream: its codec, and its count of frames."""
    entries = ["-show_entries", "stream=codec_name,nb_read_frames", "-count_frames"]
    output = subprocess.check_output(["ffprobe", "-v", "quiet", "-of", "json", *entries, path])
    return {s["codec_name"]: int(s["nb_read_frames"]) for s in json.loads(output)["streams"]}


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffprobe is not installed")
def test_each_output_of_a_job_holds_the_whole_input_with_its_sound(apply, tmp_path, name):
    film = tmp_path / "film.mkv"
    sources = ["-f", "lavfi", "-i", "testsrc2=size=64x64", "-f", "lavfi", "-i", "sine=r=8000"]
    subprocess.run(
        [*FFMPEG, *sources, "-t", "5", "-c:v", "mpeg4", "-c:a", "flac", film], check=True
    )
    kinds = {
        "mp4": ("h265", "hevc", "output.mp4"),
        "dash": ("vp9", "vp9", "manifest.mpd"),
        "hls": ("h264", "h264", "index.m3u8"),
    }
    common = {"input": film, "size": "64x64", "once": True}
    apply({n: asking("transcode", 0.6, output=n, codec=kinds[n][0], **common) for n in kinds})
    eventually(lambda: {each.status for each in docker.containers(name)} == {"exited"})
    for output, (_, codec, file) in kinds.items():
        streams = probe(tmp_path / f"work/{name}/a/results/{output}@default/{file}")
        assert (streams.keys(), streams[codec]) == ({codec, "aac"}, 125)


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffprobe is not installed")
def test_an_mp4_that_is_killed_plays_and_live_streams_keep_a_window(apply, tmp_path, name):
    common = {"size": "64x64", "codec": "mpeg4", "bitrate": "200 kbit/s"}
    slices = {n: asking("transcode", 0.2, output=n, **common) for n in ("mp4", "dash", "hls")}
    slices["mp4"]["storage"] = "0.5 MB"
    frames, results = apply(slices), tmp_path / f"work/{name}/a/results"
    eventually(lambda: "mp4" not in (made := frames()) and min(made.values()) > 40 * 50)
    [recording] = results.glob("mp4@default/output-*.mp4")
    assert recording.stat().st_size > 490_000
    assert probe(recording)["mpeg4"] >= 250
    for stream in "dash", "hls":
        assert 10 <= len([*results.glob(f"{stream}@default/*.m4s")]) < 25

    apply({"mp4": slices["mp4"] | {"storage": "1 GB", "realtime": True}})
    eventually(lambda: len([*results.glob("mp4@default/*.mp4")]) == 2)
