"""The real nginx, on loopback."""

import socket
import sys
from http.client import IncompleteRead
from urllib.parse import urlsplit

import psutil
import pytest

from sledge import Controller
from sledge.control import ApplyError
from sledge.services.cache import health
from tests.cache.lab import MB, NEEDS_NGINX, Lab, actions, ask
from tests.cache.origin import Origin, content, self_signed
from tests.rigs.sshd import GUEST_ID, Sshd, unavailable
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.slow, NEEDS_NGINX]


@pytest.fixture
def lab(tmp_path, name):
    with Origin() as origin, Controller() as control:
        lab = Lab(tmp_path, name, control, origin)
        yield lab
        lab.destroy(purge=True)


def test_a_repeat_request_is_served_from_the_cache_and_counted(lab):
    lab.apply(4)
    answers = [lab.fetch("/film?size=50000") for _ in range(3)]
    assert [answer.cache for answer in answers] == ["MISS", "HIT", "HIT"]
    assert {answer.body for answer in answers} == {content("/film?size=50000")}
    assert lab.origin.asked == ["/film?size=50000"]

    eventually(lambda: lab.readings().get(("hits_total", "cc")) == 2)
    assert lab.readings() == {
        ("granted_bytes", "cc"): 4 * MB,
        ("stored_bytes", "cc"): pytest.approx(lab.on_disk(), abs=8192),
        ("hits_total", "cc"): 2,
        ("misses_total", "cc"): 1,
    }
    part = lab.fetch("/film?size=50000", headers={"Range": "bytes=10-19"})
    assert (part.status, part.cache, part.body) == (206, "HIT", answers[0].body[10:20])
    assert not lab.apply(4).changes


def test_it_settles_under_its_limit_and_keeps_what_is_asked_for(lab):
    lab.apply(4)
    for index in range(60):  # three times the grant
        lab.fetch(f"/{index}?size=200000")
        lab.fetch("/favourite")
        eventually(lambda: lab.on_disk() <= 4 * MB)
    assert lab.on_disk() > 3.5 * MB
    assert lab.origin.asked.count("/favourite") == 1
    assert lab.fetch("/59?size=200000").cache == "HIT"
    evicted = lab.fetch("/0?size=200000")
    assert (evicted.cache, evicted.body) == ("MISS", content("/0?size=200000"))


def test_a_resize_keeps_the_process_and_all_content_that_fits(lab):
    lab.apply(2)
    paths, master = lab.fill(9), lab.nginx("master")

    assert actions(lab.apply(6)) == {"storage-cc": "update"}
    eventually(lambda: lab.fetch("/long?size=3000000").cache == "HIT")
    assert {lab.fetch(path).cache for path in paths} == {"HIT"}

    assert actions(lab.apply(1)) == {"storage-cc": "update"}
    eventually(lambda: lab.on_disk() <= 1 * MB)
    assert {lab.fetch(path).cache for path in paths[-4:]} == {"HIT"}
    assert lab.nginx("master") == master != []


def test_content_outlives_a_crash_and_destroy_but_not_a_purge(lab):
    address = lab.apply(4).slices["cc"].remarks["address"]
    paths = lab.fill(15)
    lab.nginx("master")[0].kill()
    eventually(lambda: lab.control.status(lab.testbed).states == {"cc": "down"})
    assert actions(lab.apply(4)) == {"cache-cc": "restart"}
    assert lab.fetch(paths[0]).cache == "HIT"
    eventually(lambda: lab.readings().get(("hits_total", "cc")) == 1)

    lab.destroy()
    assert not lab.nginx("")
    assert lab.apply(1).slices["cc"].remarks["address"] == address
    assert 0 < lab.on_disk() <= 1 * MB
    assert [lab.fetch(path).cache for path in (paths[0], paths[-1])] == ["HIT", "HIT"]

    lab.destroy(purge=True)
    assert lab.on_disk() == 0


def test_an_object_larger_than_the_grant_is_never_stored(lab):
    lab.apply(1)
    assert [lab.fetch("/undeclared").cache for _ in range(2)] == ["MISS", "HIT"]
    for path in ["/large?size=5000000", "/nearly?size=1000000"]:
        assert lab.fetch(path).body == content(path)
    with pytest.raises(IncompleteRead):
        lab.fetch("/undeclared?size=5000000")
    eventually(lambda: lab.on_disk() < 10_000)
    assert lab.fetch("/undeclared").cache == "HIT"


def test_clients_reach_only_the_origin_and_share_nothing_private(lab):
    lab.apply(origin=f'{lab.origin.url}/a b/$uri";}}\\é')
    prefix = "/a%20b/%24uri%22%3B%7D%5C%C3%A9"
    with Origin() as other:
        lab.fetch(f"{other.url}/absolute")
        lab.fetch("/host", headers={"Host": urlsplit(other.url).netloc})
        assert lab.fetch(urlsplit(other.url).netloc, "CONNECT").status in (400, 405)
        assert not other.asked
    assert lab.fetch("/%2e%2e/outside").status == 400
    assert lab.fetch("/form", "POST").status == 403
    assert lab.origin.asked == [f"{prefix}/absolute", f"{prefix}/host"]

    answer = lab.fetch("/mine", headers={"Cookie": "a=b", "Authorization": "Basic YTpi"})
    assert "Set-Cookie" not in answer.headers
    assert not lab.origin.headers.keys() & {"Cookie", "Authorization"}
    assert [lab.fetch("/private").cache for _ in range(2)] == ["MISS", "MISS"]


def test_slices_have_their_own_content_and_a_new_origin_starts_afresh(lab):
    with Origin() as other:
        origins = {"other": other.url}
        lab.apply_slices({"cc": ask(1, lab.origin.url), "dd": ask(1, "other")}, origins=origins)
        assert [lab.fetch("/x", name=name).cache for name in ("cc", "dd")] == ["MISS", "MISS"]
        assert lab.origin.asked == other.asked == ["/x"]

        lab.apply(1, other.url)
        assert lab.fetch("/x").cache == "MISS"
        assert lab.on_disk("dd") == 0


def test_while_the_origin_is_down_it_serves_what_it_has_and_says_so(lab):
    with Origin() as origin:
        lab.apply(origin=origin.url, fresh_for="1s")
        lab.fetch("/held")
    eventually(lambda: lab.fetch("/held").cache == "STALE")
    assert lab.fetch("/new").status == 502
    eventually(lambda: lab.control.status(lab.testbed).states == {"cc": "degraded"})
    assert not lab.apply(origin=origin.url, fresh_for="1s").changes


def test_a_hung_nginx_is_found_and_due_for_a_restart(lab, monkeypatch):
    def findings():
        return [each for unit in lab.control.status(lab.testbed).units for each in unit.findings]

    lab.apply()
    lab.fetch("/held")
    [worker] = lab.nginx("worker")
    worker.suspend()
    with monkeypatch.context() as patch:
        patch.setattr(health, "_PATIENCE_SECONDS", 3)
        eventually(lambda: any("nginx has not answered" in each for each in findings()))
        assert actions(lab.control.plan(lab.testbed)) == {"cache-cc": "restart"}
        worker.resume()
        eventually(lambda: not findings())
    assert lab.fetch("/held").cache == "HIT"


@pytest.mark.parametrize(
    ("certified", "trusted", "status"),
    [("localhost", True, 200), ("localhost", False, 502), ("other.example", True, 502)],
)
def test_an_https_origin_is_verified(lab, tmp_path, certified, trusted, status):
    own = self_signed(tmp_path / 'own "$;\\.pem', certified)
    authority = own if trusted else self_signed(tmp_path / "stranger.pem", certified)
    with Origin(own) as origin:
        lab.apply(origin=origin.url, ca_file=authority)
        assert lab.fetch("/x").status == status
    assert origin.asked == (["/x"] if status == 200 else [])


def test_a_port_in_use_fails_the_apply_with_the_remedy(lab):
    port = urlsplit(lab.apply().slices["cc"].remarks["address"]).port
    lab.destroy()
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(ApplyError, match=r"Change cache\.first_port"),
    ):
        lab.apply()


@pytest.mark.parametrize(
    ("section", "bound"), [({}, "127.0.0.1"), ({"listen": "127.0.0.7"}, "127.0.0.7")]
)
def test_it_listens_where_it_says_and_does_not_serve_as_root(lab, section, bound):
    address = urlsplit(lab.apply(**section).slices["cc"].remarks["address"])
    [worker] = eventually(lambda: lab.nginx("worker"))
    assert lab.fetch("/x").status == 200
    listening = [c.laddr for c in worker.net_connections() if c.status == psutil.CONN_LISTEN]
    assert listening == [(bound, address.port)] == [(address.hostname, address.port)]
    assert 0 not in worker.uids()


def test_a_login_without_root_or_sudo_runs_it(lab, tmp_path):
    if reason := unavailable(root=True):
        pytest.skip(reason)
    with Sshd(tmp_path / "sshd", login="plain") as sshd:
        lab.workdir = sshd.home / lab.workdir.name
        lab.node |= {"host": "lab", "python": sys.executable}
        lab.keys["ssh"] = {"config": sshd.config}
        try:
            lab.apply(1)
            paths = lab.fill(10)
            assert lab.fetch(paths[-1]).cache == "HIT"
            eventually(lambda: lab.on_disk() <= 1 * MB)
            assert lab.nginx("master")[0].uids().effective == GUEST_ID
        finally:
            lab.destroy(purge=True)
            lab.testbed = None
    assert not [*lab.workdir.iterdir()]
