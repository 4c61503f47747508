"""Whatever works against the origin works through its cache: real nginx, and ffmpeg as a player."""

import random
import re
import secrets
import subprocess
from concurrent.futures import ThreadPoolExecutor

import imageio_ffmpeg
import pytest

from sledge import Controller
from tests.cache.lab import MB, NEEDS_NGINX, Lab
from tests.rigs.waiting import eventually
from tests.rigs.web_server import LAST_MODIFIED, WebServer

pytestmark = [pytest.mark.slow, NEEDS_NGINX]

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-nostdin", "-v", "error"]
ENCODE = [*FFMPEG, "-f", "lavfi", "-i", "testsrc2=size=160x120", "-t", "3", "-g", "25"]
GRANT = 8
FILM = random.Random(0).randbytes(MB)
EXPIRED = {"X-Accel-Expires": "@1"}
"""Makes a response expire as soon as it is stored."""


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("transparency")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEDGE_STATE_DIR", str(folder / "state"))
        with WebServer(folder / "site") as origin, Controller() as control:
            lab = Lab(folder, f"test-{secrets.token_hex(3)}", control, origin)
            lab.apply(GRANT, f"{origin.url}/films", stale_after="2s")
            yield lab
            lab.destroy(purge=True)


class Site:
    """A folder of one test's own on the origin, and requests for it through the cache."""

    def __init__(self, lab):
        self.lab, self.origin = lab, lab.origin
        self.path = f"/{secrets.token_hex(3)}"
        self.folder = self.origin.folder / f"films{self.path}"
        self.folder.mkdir(parents=True)
        self.direct = f"{self.origin.url}/films{self.path}"
        self.cached = lab.plan.slices["cc"].remarks["address"] + self.path
        self.put("film", FILM)

    def put(self, name, content):
        (self.folder / "draft").write_bytes(content)
        (self.folder / "draft").replace(self.folder / name)

    def get(self, name="film", method="GET", **headers):
        headers = {key.replace("_", "-"): value for key, value in headers.items()}
        return self.lab.fetch(f"{self.path}/{name}", method, headers)

    def state(self):
        return self.lab.control.status(self.lab.testbed).states["cc"]


@pytest.fixture
def site(shared_lab):
    yield Site(shared_lab)
    shared_lab.origin.reset()


def play(url):
    """A checksum of each frame."""
    command = [*FFMPEG, "-i", url, "-f", "framecrc", "-"]
    return re.findall(r"0x\w{8}", subprocess.check_output(command, text=True, timeout=60))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v.m3u8", "-hls_time 1 -hls_playlist_type vod"),
        ("v.m3u8", "-hls_time 1 -hls_playlist_type vod -hls_base_url /films{path}/"),
        ("v.m3u8", "-hls_time 1 -hls_playlist_type vod -hls_flags single_file"),
        ("v.mpd", "-seg_duration 1"),
        ("v.mpd", "-seg_duration 1 -single_file 1"),
        ("v.mp4", "-b:v 2M"),
    ],
    ids=["HLS", "HLS from the root", "HLS in ranges", "DASH", "DASH in ranges", "MP4"],
)
def test_a_player_gets_the_same_frames_even_once_the_origin_fails(site, name, options):
    options = options.format(path=site.path).split()
    subprocess.run([*ENCODE, *options, site.folder / name], check=True)
    frames = play(f"{site.direct}/{name}")
    assert len(frames) >= 50  # of 75: ffmpeg skips a segment of single-file DASH

    site.origin.headers = EXPIRED
    assert play(f"{site.cached}/{name}") == frames
    site.origin.status = 503
    assert play(f"{site.cached}/{name}") == frames


@pytest.mark.parametrize("status", [429, 500, 502, 503, 504])
def test_an_expired_copy_is_served_while_the_origin_fails_and_status_says_so(site, status):
    site.origin.headers = EXPIRED
    site.get()
    site.origin.status = status
    answer = site.get()
    assert (answer.status, answer.cache, answer.body) == (200, "STALE", FILM)
    assert site.get(Range="bytes=20000-20009").body == FILM[20000:20010]
    assert site.get("never-stored").status == status
    eventually(lambda: site.state() == "degraded")

    site.origin.status = None
    assert site.get().cache == "REVALIDATED"
    eventually(lambda: site.state() == "running")


def test_a_hung_origin_is_waited_for_only_where_there_is_no_copy(site):
    site.origin.headers = EXPIRED
    site.put("new", b"new")
    requests = [{}, {"name": "film?part", "Range": "bytes=20000-20009"}]
    stored = [site.get(**request).body for request in requests]
    site.origin.answering.clear()
    with ThreadPoolExecutor() as pool:
        new = pool.submit(site.get, "new")
        eventually(lambda: site.origin.asked[-1].path.endswith("new"))
        stale = [pool.submit(site.get, **request) for request in requests]
        assert [each.result(timeout=30).body for each in stale] == stored
        site.origin.answering.set()
        assert new.result().body == b"new"


def test_manifests_follow_the_origin_while_segments_stay_fresh(site):
    site.origin.etags = False
    names = ["live.m3u8", "live.mpd", "LIVE.M3U8", "segment.ts"]
    for name in names:
        site.put(name, b"old")
        assert site.get(f"{name}?t=1", Range="bytes=0-").body == b"old"
        site.put(name, b"new")
    for name in names[:-1]:
        eventually(lambda name=name: site.get(f"{name}?t=1").body == b"new", timeout=20)
    assert site.get("segment.ts?t=1").body == b"old"


def test_a_manifest_is_also_known_by_its_type_and_keeps_a_lifetime_of_its_own(site):
    lifetimes = {"vod.mpd": {"Cache-Control": "max-age=600"}, "live": {}}
    for name, lifetime in lifetimes.items():
        site.origin.headers = {"Content-Type": "application/dash+xml", **lifetime}
        site.put(name, b"old")
        site.get(name)
        site.put(name, b"new")
    eventually(lambda: site.get("live").body == b"new", timeout=20)
    assert site.get("vod.mpd").cache == "HIT"


def test_a_player_follows_a_live_playlist_of_one_growing_file(site):
    options = ["-hls_time", "1", "-hls_flags", "single_file", "-b:v", "500k"]
    subprocess.run([*ENCODE, *options, site.folder / "v.m3u8"], check=True)
    frames = play(f"{site.direct}/v.m3u8")
    playlist, video = (site.folder / "v.m3u8").read_text(), (site.folder / "v.ts").read_bytes()
    site.put("v.m3u8", playlist[: playlist.rindex("#EXTINF")].encode())
    site.put("v.ts", video[: int(re.findall(r"@(\d+)", playlist)[-1])])
    site.origin.reset()

    with ThreadPoolExecutor() as pool:
        played = pool.submit(play, f"{site.cached}/v.m3u8")
        eventually(lambda: any(asked.path.endswith(".ts") for asked in site.origin.asked))
        site.put("v.ts", video)
        site.put("v.m3u8", playlist.encode())
        assert played.result() == frames


@pytest.mark.parametrize("origin_has_ranges", [True, False])
def test_small_ranges_of_a_slow_object_are_answered_at_once_from_one_fetch(site, origin_has_ranges):
    site.origin.ranges = origin_has_ranges
    site.origin.sending.clear()
    for first in (0, 1000, 2000):
        answer = site.get(Range=f"bytes={first}-{first + 999}")
        assert (answer.status, answer.body) == (206, FILM[first : first + 1000])
        assert answer.headers["Content-Range"] == f"bytes {first}-{first + 999}/{MB}"
    assert len(site.origin.asked) == 1


def test_a_seek_does_not_wait_for_a_download_of_the_whole(site):
    site.origin.sending.clear()
    with ThreadPoolExecutor() as pool:
        whole = pool.submit(site.get, Range="bytes=0-")
        eventually(lambda: site.origin.asked)
        assert site.get(Range="bytes=990000-").body == FILM[990_000:]
        parts = [site.get(Range="bytes=500000-500999") for _ in range(2)]
        site.origin.sending.set()
        assert whole.result().body == FILM
    assert [(part.cache, part.body) for part in parts] == [
        (outcome, FILM[500_000:501_000]) for outcome in ("MISS", "HIT")
    ]
    assert [asked.range for asked in site.origin.asked] == [
        None,
        "bytes=990000-",
        "bytes=500000-500999",
    ]


def test_an_origin_without_ranges_sends_an_object_once_for_all_of_them(site):
    site.origin.ranges = False
    assert site.get(Range="bytes=900000-999999").body == FILM[900_000:]
    for span, wanted in [("20000-29999", FILM[20_000:30_000]), ("-5", FILM[-5:])]:
        answer = site.get(Range=f"bytes={span}")
        assert (answer.status, answer.cache, answer.body) == (206, "HIT", wanted)
    assert len(site.origin.asked) == 1


def test_no_part_or_refused_range_stands_in_for_the_whole(site):
    site.origin.headers = {"Cache-Control": "max-age=600"}
    assert site.get(Range=f"bytes={MB}-").status == 416
    assert site.get(Range="bytes=5-").body == FILM[5:]
    assert site.get(Range="bytes=20000-20009").status == 206
    resumed = site.get(Range="bytes=20000-20009", If_Range='"another version"')
    assert (resumed.status, resumed.body) == (200, FILM)
    assert site.get().body == FILM


def test_parts_and_copies_for_web_pages_count_towards_the_grant(site):
    for index in range(2 * GRANT):
        site.get(Range=f"bytes={index}-{MB}")
        site.get(Origin=f"https://{index}.example")
    eventually(lambda: (GRANT - 2) * MB < site.lab.on_disk() <= GRANT * MB)
    assert site.get(Range=f"bytes={index}-{MB}").cache == "HIT"


def test_head_and_conditional_requests_move_no_body(site):
    head = site.get(method="HEAD")
    assert (head.status, head.headers["Content-Length"]) == (200, str(MB))
    assert site.get().body == FILM
    assert site.get(method="HEAD").cache == "HIT"
    assert site.get(If_None_Match=head.headers["ETag"]).status == 304
    assert site.get(If_Modified_Since=LAST_MODIFIED.replace("Mon, 01", "Tue, 02")).status == 304
    assert [asked.method for asked in site.origin.asked] == ["HEAD", "GET"]


def test_a_client_that_takes_gzip_spoils_no_copy_for_one_that_does_not(site):
    assert [site.get(Accept_Encoding=each).body for each in ("gzip", "identity")] == [FILM, FILM]


def test_each_web_page_gets_the_origins_own_answer_on_cors(site):
    for page in (None, "https://a.example", "https://b.example", None, "https://a.example"):
        answer = site.get(**{"Origin": page} if page else {})
        assert answer.headers["Access-Control-Allow-Origin"] == page
    assert answer.cache == "HIT"
    preflight = site.get(method="OPTIONS", Origin=page, Access_Control_Request_Headers="x-player")
    assert preflight.status == 204
    assert preflight.headers["Access-Control-Allow-Origin"] == page
    assert preflight.headers["Access-Control-Allow-Headers"] == "x-player"


@pytest.mark.parametrize(
    "name", ["b%2Fc.m4s", "a%20b+c%25", "x//y;v=1", "a..b;c", "a/../b", "q?a=%2F..%2F&b=+&a"]
)
def test_a_path_reaches_the_origin_as_it_was_written(site, name):
    site.get(name)
    assert [asked.path for asked in site.origin.asked] == [f"/films{site.path}/{name}"]


@pytest.mark.parametrize(
    "path", ["/../x", "/a%2Fb/../../x", "/..;/x", "/..%5Cx", "/a#/../../x", "/films/../x"]
)
def test_no_path_leaves_the_origins_folder(site, path):
    assert site.lab.fetch(path).status in (400, 404)
    assert [asked.path for asked in site.origin.asked] in ([], ["/films/films/../x"])


@pytest.mark.parametrize(
    ("location", "told"),
    [
        ("/films/a.m4s?t=%2F", "/a.m4s?t=%2F"),
        ("{origin}/films/films/a.m4s", "/films/a.m4s"),
        ("a.m4s", "a.m4s"),
        ("/filmstrip", "{origin}/filmstrip"),
        ("{origin}/other/a.m4s", "{origin}/other/a.m4s"),
        ("//cdn.example/films/a.m4s", "//cdn.example/films/a.m4s"),
        ("/films//cdn.example", "{origin}/films//cdn.example"),
    ],
)
def test_a_redirect_leads_where_the_origin_meant(site, location, told):
    site.origin.status = 302
    site.origin.headers = {"Location": location.format(origin=site.origin.url)}
    for headers in ({}, {"Range": "bytes=0-9"}):
        assert site.get(**headers).headers["Location"] == told.format(origin=site.origin.url)
