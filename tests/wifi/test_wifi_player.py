import contextlib
import select
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from dataclasses import replace
from http.client import HTTPConnection

import imageio_ffmpeg
import pytest

from sledge.services.wifi import video
from sledge.services.wifi.links import Link
from sledge.services.wifi.programs.manifest import read_ladder
from sledge.services.wifi.programs.playback import Playback, choose, estimate
from sledge.services.wifi.programs.records import Viewing
from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.wifi.labs import CAPTURED, arena, link, running

LADDER = [150_000, 400_000, 1_000_000]
LINK = Link("lab", "a", "edge1", "192.0.2.1", 1, "viewer1")


@pytest.mark.parametrize(
    ("throughput", "current", "chosen"),
    [
        (0, 0, 150_000),
        (5e6, 150_000, 1_000_000),
        (420e3, 150_000, 150_000),
        (420e3, 400_000, 400_000),
        (390e3, 400_000, 150_000),
        (420e3, 1_000_000, 400_000),
    ],
)
def test_only_a_step_up_needs_room_to_spare(throughput, current, chosen):
    assert choose(LADDER, throughput, current) == chosen


def test_the_estimate_falls_at_once_and_rises_slowly():
    assert (estimate(1000, 200), estimate(200, 1000)) == (200, 600)


def test_waiting_for_the_first_segment_is_not_a_stall():
    assert Playback().at(100) == Viewing(0, 0, 0, 0)
    assert Playback().with_segment(100, 150, 2).at(100.5) == Viewing(150, 1.5, 0, 0)


def test_a_stall_counts_once_and_lasts_until_the_next_segment():
    playback = Playback().with_segment(0, 400, 2)
    assert playback.at(3) == Viewing(400, 0, 1, 1)
    assert playback.with_segment(5, 150, 2).at(6) == Viewing(150, 1, 1, 3)


def test_ffmpegs_manifest_gives_every_segment_of_every_rung():
    ladder = read_ladder((CAPTURED / "dash-static.mpd").read_bytes())
    assert list(ladder) == LADDER
    rung = ladder[400_000]
    assert (rung.initialization, rung.segment_seconds) == ("init-stream1.m4s", 2)
    assert rung.segments == tuple(f"chunk-stream1-{n:05}.m4s" for n in range(1, 13))


def test_a_live_video_is_followed_to_its_newest_segment_and_a_finished_one_is_looped():
    [live] = read_ladder((CAPTURED / "dash-live.mpd").read_bytes()).values()
    assert live.segments == tuple(f"chunk-stream0-{n:05}.m4s" for n in (5, 6, 7))
    assert live.segment_seconds == 1
    # From a player that has fallen behind, to one whose transcoder has been restarted.
    assert [live.following(n) for n in (0, 4, 6, 7, 90)] == [5, 5, 7, None, 5]
    assert replace(live, segments=live.segments[:2]).following(0) is None
    finished = read_ladder((CAPTURED / "dash-static.mpd").read_bytes())[150_000]
    assert [finished.following(n) for n in (0, 11, 12)] == [1, 12, 1]


class Bottleneck(socketserver.ThreadingTCPServer):
    """A link to a port on loopback, whose `rate` in bit/s can change. It needs no root."""

    daemon_threads = True

    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), None)
        self.rate, self._port = 20e6, port
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def finish_request(self, near, _):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", self._port)) as far,
        ):
            near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Read all that waits, since every sleep lasts too long on a busy machine.
            while data := (source := select.select([near, far], [], [])[0][0]).recv(2**20):
                time.sleep(8 * len(data) / self.rate)
                (far if source is near else near).sendall(data)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def unpack(unit, folder):
    for name, text in unit.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if name.endswith("/"):
            (folder / name).mkdir()
        else:
            (folder / name).write_text(text.replace(LINK.access_point_address, "127.0.0.1"))
    return folder


def ffmpeg(folder, *arguments):
    program = shutil.which("ffmpeg") or imageio_ffmpeg.get_ffmpeg_exe()
    subprocess.run([program, *arguments], cwd=folder, check=True)


@pytest.mark.slow
def test_an_operators_clip_is_looped_into_a_ladder_of_whole_segments(tmp_path):
    clip = tmp_path / "l'été: 100% court.mp4"
    pattern = "testsrc=size=160x120:rate=30:duration=0.7"
    ffmpeg(tmp_path, "-loglevel", "error", "-f", "lavfi", "-i", pattern, clip)
    keys = {"source": clip, "bitrates": ["100 kbit/s", "300 kbit/s"], "segment": 0.5, "length": 2.2}
    server = video.server(arena(tmp_path, video=keys), LINK)
    folder = unpack(server, tmp_path / "server")
    ffmpeg(folder, *server.setup[0].argv[1:])

    ladder = read_ladder((folder / "dash/manifest.mpd").read_bytes())
    assert {rate: len(rung.segments) for rate, rung in ladder.items()} == {100_000: 4, 300_000: 4}
    listed = {name for rung in ladder.values() for name in (rung.initialization, *rung.segments)}
    assert listed == {file.name for file in folder.glob("dash/*.m4s")}


@pytest.mark.slow
def test_the_player_steps_down_when_nginxs_link_is_slowed_and_outlives_an_outage(tmp_path):
    nginx = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    assert nginx, "install the package nginx"
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    # The buffer grows only while a fetch takes less than a segment lasts. On a busy machine, the
    # waits for a CPU alone can take a few tenths of a second.
    testbed = arena(tmp_path, video={"segment": 1, "length": 2, "port": port})
    server = video.server(testbed, LINK)
    site = unpack(server, tmp_path / "sérveur à moi")
    ffmpeg(site, *server.setup[0].argv[1:])
    home = unpack(video.player(testbed, LINK), tmp_path / "player")

    def seen(check):
        report = home / Viewing.FILE
        return eventually(lambda: report.exists() and check(Viewing.parse(report.read_text())))

    with Bottleneck(port) as bottleneck:
        url = f"http://127.0.0.1:{bottleneck.server_address[1]}/manifest.mpd"
        with running(sys.executable, "-m", "programs.player", url, cwd=home):
            with running(nginx, *server.command.argv[1:], cwd=site):
                assert seen(lambda now: now.bitrate == 1_000_000 and now.buffer_seconds > 0.5)
                bottleneck.rate = 300e3
                assert seen(lambda now: now.bitrate == 150_000 and now.buffer_seconds > 0.5)
                bottleneck.rate = 20e6
            assert seen(lambda now: now.stalls and now.buffer_seconds == 0)
            assert seen(lambda now: now.stalled_seconds > 1.5 > now.idle_seconds > 0)
            with running(nginx, *server.command.argv[1:], cwd=site):
                assert seen(lambda now: now.bitrate == 1_000_000 and now.stalled_seconds > 0)


@pytest.mark.slow
def test_the_servers_probe_fails_on_silence_but_not_without_the_links_address(tmp_path):
    *probe, _, _ = video.server(arena(tmp_path), LINK).health.probe.argv
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = str(silent.getsockname()[1])
        assert subprocess.call([*probe, "127.0.0.1", port], stderr=subprocess.DEVNULL) == 1
        # An IPv4 socket can never bind to this address, as it cannot to one that has gone.
        assert subprocess.call([*probe, "::", port]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("once", [True, False])
def test_the_player_waits_for_a_transcoder_and_then_plays_what_it_makes(tmp_path, control, once):
    nginx = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    keys = {"output": "dash", "once": once, "size": "64x64", "bitrate": "90 kbit/s"}
    slices = {"a": link(source="film"), "film": asking("transcode", 1, tenant="ann", **keys)}
    changes = control.plan(arena(tmp_path, slices, video={"port": port})).changes
    units = {change.unit.program: change.unit for change in changes}
    server, results = units[video.SERVER], tmp_path / "results" / units["ffmpeg"].results
    site = unpack(server, tmp_path / "units" / server.name)
    home = unpack(units[video.PLAYER], tmp_path / "player")
    results.mkdir(parents=True)
    (results / "link").symlink_to(site / "nginx.conf")
    _, *arguments = (word.replace("/results", str(results)) for word in units["ffmpeg"].argv)

    def viewing():
        report = home / Viewing.FILE
        return report.exists() and Viewing.parse(report.read_text())

    url = f"http://127.0.0.1:{port}"
    with (
        running(nginx, *server.command.argv[1:], cwd=site),
        running(sys.executable, "-m", "programs.player", f"{url}/manifest.mpd", cwd=home),
    ):
        probe = [*server.health.probe.argv[:-2], "127.0.0.1", str(port)]
        eventually(lambda: subprocess.call(probe, stderr=subprocess.DEVNULL) == 0)
        assert eventually(viewing).bitrate == 0
        # The live one is read at ten times its pace, and is ended by `running`.
        pace = [] if once else ["-readrate", "10"]
        with running(imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", *pace, *arguments):
            eventually(lambda: viewing().bitrate == 90_000 and viewing().buffer_seconds > 6)
        with contextlib.closing(HTTPConnection("127.0.0.1", port)) as client:
            client.request("GET", "/link")
            assert client.getresponse().status == 403
