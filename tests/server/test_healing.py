"""Keeping the testbed right through crashes, failures, lost nodes and edits."""

import re
import threading
from datetime import datetime
from itertools import pairwise

import pytest

from sledge import Controller, load_testbed
from sledge.errors import LockedError
from sledge.server.reconcile.retries import Backoff
from sledge.server.reconcile.surveys import ServingController
from sledge.server.storage.models import SliceRequest
from sledge.server.storage.store import Changes, ServerStore
from tests.rigs.labs import asking, assert_safe, identities, node, tasks
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores

NEVER = 3600


def where(mock, name):
    return {unit.node for _, unit, _ in tasks(mock) if name in unit.name}


def host_of(node):
    return LAB["nodes"][node]["host"]


def failures(lab):
    return [
        each for each in lab.operator.get("decisions?limit=1000")["decisions"] if each["errors"]
    ]


def test_a_crash_is_repaired_at_once_and_the_next_waits_without_blocking(server, mock, caplog):
    caplog.set_level("INFO", "sledge")
    lab = server.start(first_retry=NEVER, longest_retry=NEVER)
    lab.alpha.put("job", cores(1))

    mock.crash("edge3")
    eventually(lambda: lab.alpha.story("job") == ["admitted", "restarted"])
    assert where(mock, "job") == {"edge3"}
    eventually(lambda: re.search(r"job of alpha: restarted: edge3 \S*job: \w+", caplog.text))

    mock.crash("edge3")
    assert "edge3" in lab.alpha.sees("job", "down")["reason"]
    assert lab.beta.put("other", cores(1))["state"] == "running"
    assert where(mock, "job") == set()


def test_a_slice_is_down_for_as_long_as_its_repair_takes(lab, mock, monkeypatch):
    lab.alpha.put("job", cores(1))
    ready = threading.Event()
    monkeypatch.setattr("sledge.hosts.Host.await_ready", lambda *_: ready.wait(120))

    mock.crash("edge3")
    try:
        lab.alpha.sees("job", "down")
    finally:
        ready.set()
    eventually(lambda: lab.alpha.story("job") == ["admitted", "restarted"])
    assert lab.alpha.slice("job")["state"] == "running"


@pytest.mark.slow
def test_restarts_come_further_and_further_apart(lab, mock):
    lab.alpha.put("job", cores(1))

    def restarts():
        return [e["at"] for e in lab.alpha.events("job") if e["event"] == "restarted"]

    for count in range(1, 5):
        mock.crash("edge3")
        eventually(lambda count=count: len(restarts()) == count)

    gaps = [(b - a).total_seconds() for a, b in pairwise(map(datetime.fromisoformat, restarts()))]
    assert gaps[-1] >= 0.4  # the wait itself is 0.8 s


def test_a_wait_doubles_up_to_a_limit_and_is_forgotten_after_a_long_calm():
    backoff, waits = Backoff(first=2, longest=10), []
    for now in (0, 100, 200, 300, 400, 5000):
        backoff.record_failure("unit", now)
        waits.append(backoff.next_due(now) - now)

    assert waits == [2, 4, 8, 10, 10, 2]
    assert ([*backoff.waiting(5001)], [*backoff.waiting(5002)]) == (["unit"], [])


@pytest.mark.parametrize("fault", ["ready", "preflight"])
def test_a_slice_that_cannot_start_waits_aside_until_it_can(lab, mock, fault):
    if fault == "ready":
        mock.fail("ready", node="edge3", times=None)
    else:
        mock.lack(host_of("edge3"), "Docker")

    failed = lab.alpha.put("job", cores(1))
    assert (failed["state"], failed["admitted"]) == ("failed", False)
    how = ", where its program ended with exit code 1" if fault == "ready" else ""
    assert failed["reason"] == f"it could not be started on edge3{how}, and will be tried again"
    assert "server3.example" in lab.operator.slice("job")["detail"]
    assert lab.beta.put("other", cores(1, "d1"))["state"] == "running"
    assert lab.nobody.get("/healthz")["status"] == "ok"

    mock.mend()
    lab.alpha.sees("job", "running")


def test_a_cell_that_cannot_start_is_blamed_on_its_slice(lab, mock):
    mock.fail("ready", unit="*enb*", times=None)

    assert lab.alpha.put("cell", asking("lte", 24))["state"] == "failed"
    assert lab.beta.put("job", cores(1, "d1"))["state"] == "running"


@pytest.mark.slow
def test_a_slice_that_never_starts_stops_disturbing_those_that_it_would_evict(server, mock):
    lab = server.start(first_retry=0.05, longest_retry=0.05)
    lab.beta.put("cheap", cores(4))
    mock.fail("ready", unit="*doomed", times=None)

    lab.alpha.put("doomed", cores(4, value=9))
    eventually(lambda: len(failures(lab)) >= 3)
    eventually(lambda: lab.beta.slice("cheap")["state"] == "running")
    settled = identities(mock)
    for _ in range(5):
        lab.beta.put("elsewhere", cores(1, "d1"))
        lab.beta.delete("elsewhere")

    assert identities(mock) == settled
    assert len(failures(lab)) == 3
    assert lab.beta.slice("cheap")["state"] == "running"
    mock.mend()
    assert lab.alpha.put("doomed", cores(4, value=9))["state"] == "running"


def test_a_running_slice_is_not_lost_to_a_move_that_fails(server, mock):
    lab = server.start(LAB | {"nodes": {"edge1": node(1, "x310"), "edge2": node(2, cores=4)}})
    assert lab.alpha.put("job", cores(5, "d1", value=20))["allocation"] == {"edge1": 5}
    before = identities(mock)
    mock.lack("server2.example", "Docker")

    assert lab.beta.put("cell", asking("lte", 24, value=9))["state"] == "rejected"

    assert "server2.example" in failures(lab)[0]["errors"][0]
    assert lab.alpha.story("job") == ["admitted"]
    assert identities(mock) == before


def test_a_change_that_cannot_start_is_refused_and_the_slice_runs_on(lab, mock):
    before = lab.alpha.put("job", cores(1))
    mock.fail("ready", unit="*job")

    assert "runs on as before" in lab.alpha.put("job", cores(1, codec="vp9"), 409)["detail"]

    assert lab.alpha.slice("job") == before
    assert ["libx264" in unit.argv for _, unit, _ in tasks(mock)] == [True]


def test_a_non_preemptible_slice_is_never_evicted_even_by_its_own_growth(lab, mock):
    first = lab.alpha.put("first", cores(2, preemptible=False))
    lab.beta.put("second", cores(2, preemptible=False, value=9))
    before = identities(mock)

    lab.alpha.put("first", cores(9, preemptible=False), 409)
    refusal = lab.beta.put("second", cores(4, preemptible=False, value=9), 409)

    assert "first" not in refusal["detail"]
    assert lab.beta.put("third", cores(2, value=99))["state"] == "rejected"
    assert (identities(mock), lab.alpha.slice("first")) == (before, first)
    assert lab.alpha.story("first") == ["admitted", "refused"]
    assert lab.alpha.put("first", cores(3, preemptible=False))["allocation"] == {"edge3": 3}


def test_a_pinned_request_that_a_kill_left_unrecorded_blocks_nothing(lab, mock):
    lab.alpha.put("job", cores(2, preemptible=False))
    lab.stop()
    with ServerStore(mock.state_dir / "serve/lab") as store:
        store.commit(Changes(statuses={"job": None}))
        store.put(SliceRequest("job", "alpha", cores(9, preemptible=False)))

    lab.start()

    lab.alpha.sees("job", "rejected")
    assert lab.beta.put("other", cores(5))["state"] == "running"


def test_a_lost_neighbour_is_no_excuse_to_evict_a_non_preemptible_slice(lab, mock):
    [home] = lab.alpha.put("job", cores(4, "d1", preemptible=False))["allocation"]
    [other] = {"edge1", "edge2"} - {home}
    mock.disconnect(host_of(other))
    eventually(lambda: lab.alpha.get("nodes")["nodes"][other]["state"] == "lost")

    lab.alpha.put("job", cores(6, "d1", preemptible=False), 409)

    assert where(mock, "job") == {home}


def test_within_the_grace_period_nothing_moves_and_the_api_says_so(lab, mock):
    lab.alpha.put("job", cores(1))
    lab.alpha.put("leaving", cores(1))
    before = identities(mock)

    mock.disconnect(host_of("edge3"))
    assert lab.alpha.sees("job", "unknown")["reason"] == "edge3 does not answer"
    waiting = lab.beta.put("new", cores(1), 202)
    leaving = lab.alpha.delete("leaving", 202)

    assert (waiting["state"], waiting["admitted"]) == ("pending", False)
    assert (leaving["state"], leaving["admitted"]) == ("pending", True)
    assert waiting["reason"] == "edge3 does not answer"
    assert lab.beta.slice("new") == waiting
    assert lab.beta.get("nodes")["nodes"]["edge3"]["state"] == "silent"
    assert lab.nobody.get("/healthz")["status"] == "degraded"
    lab.beta.put("leaving", cores(1), 409)
    assert identities(mock) == before

    mock.mend()
    lab.beta.sees("new", "running")
    assert identities(mock)["edge3", "ffmpeg-job"] == before["edge3", "ffmpeg-job"]
    assert lab.alpha.story("job") == ["admitted", "unknown", "recovered"]
    assert where(mock, "leaving") == set()


def test_a_silent_machine_that_carries_nothing_delays_no_one(lab, mock):
    mock.disconnect("far2.example")

    assert lab.alpha.put("job", cores(1))["state"] == "running"


def test_a_lost_nodes_slices_move_or_wait_and_its_stale_units_stop_when_it_returns(server, mock):
    lab = server.start(grace=0.2)
    [home] = lab.alpha.put("moves", cores(3, "d1", value=9))["allocation"]
    [other] = lab.beta.put("waits", cores(4, "d1"))["allocation"]

    mock.disconnect(host_of(home))
    lab.beta.sees("waits", "evicted")
    moved = lab.alpha.events("moves")[-1]
    assert (moved["event"], moved["why"]) == ("moved", f"{home} went out of service")
    assert where(mock, "moves") == {home, other}
    kept = identities(mock)[other, "ffmpeg-moves"]

    mock.mend()
    assert lab.beta.sees("waits", "running")["allocation"] == {home: 4}
    assert where(mock, "moves") == {other}
    assert identities(mock)[other, "ffmpeg-moves"] == kept
    assert_safe(mock)


def test_a_lost_nodes_channel_is_not_used_while_it_may_be_transmitting(server, mock):
    lab = server.start(LAB | {"wifi": LAB["wifi"] | {"channels": [6]}}, grace=0.2)
    lab.alpha.put("link", asking("wifi", 1, client="viewer-alpha"))

    mock.disconnect(host_of("edge2"))
    lab.alpha.sees("link", "evicted")
    assert lab.alpha.events("link")[-1]["why"].startswith("edge2 went out of service, and ")
    waiting = lab.beta.put("rival", asking("wifi", 1, "d2", client="viewer-beta", value=9))

    assert waiting["reason"].startswith("WiFi channels: 0 free")
    assert_safe(mock)
    mock.mend()
    assert lab.beta.sees("rival", "running")["channel"] == "6"
    assert_safe(mock)


def test_a_stall_is_reported_and_tried_again(server, mock, monkeypatch):
    def locked(*_):
        raise LockedError("someone else has the lock")

    lab = server.start(recheck=0.2)
    lab.alpha.put("job", cores(1))
    with monkeypatch.context() as patch:
        patch.setattr(ServingController, "survey", locked)
        eventually(lambda: not lab.nobody.call("GET", "/healthz").ok)
        assert "lock" not in lab.alpha.delete("job", 202)["reason"]
        assert lab.nobody.get("/healthz", 503)["status"] == "stalled"
        assert "has the lock" in lab.operator.get("status")["stall"]

    eventually(lambda: lab.nobody.call("GET", "/healthz").ok)
    eventually(lambda: lab.alpha.story("job") == ["admitted", "withdrawn"])


def test_an_edit_is_enforced_and_a_broken_one_is_reported(lab, mock):
    lab.edit(slices={"standing": cores(1)})
    lab.operator.sees("standing", "running")

    lab.edit(slices={"standing": cores(1, "d9")})
    error = eventually(lambda: lab.operator.get("status").get("file_error"))
    assert 'slices.standing.demand.d9: there is no cluster "d9"' in error
    assert lab.alpha.put("job", cores(1))["state"] == "running"
    assert where(mock, "standing") == {"edge3"}

    lab.edit(slices={})
    eventually(lambda: lab.operator.story("standing") == ["admitted", "withdrawn"])
    assert lab.operator.get("status")["status"] == "ok"


@pytest.mark.parametrize(
    ("edit", "complaint"),
    [
        ({"name": "renamed"}, "cannot change"),
        ({"slices": {"pinned": cores(9, preemptible=False)}}, "not preemptible"),
        ({"transcode": LAB["transcode"] | {"image": "missing"}}, "image missing"),
    ],
    ids=["renaming", "evicting", "failing"],
)
def test_an_edit_that_cannot_be_enforced_leaves_the_last_in_force(server, mock, edit, complaint):
    lab = server.start(LAB | {"slices": {"pinned": cores(1, preemptible=False)}})
    mock.lack(host_of("edge3"), "image missing")
    before = identities(mock)

    lab.edit(**edit)

    assert complaint in eventually(lambda: lab.operator.get("status").get("file_error"))
    assert lab.alpha.put("job", cores(1))["state"] == "running"
    assert before.items() <= identities(mock).items()


def test_a_request_that_an_edit_makes_invalid_stops_and_waits(lab, mock):
    lab.alpha.put("far", cores(1))
    lab.alpha.put("granted", cores(1, "d1", input="clip-alpha"))

    nodes = {name: each for name, each in LAB["nodes"].items() if name != "edge3"}
    lab.edit(nodes=nodes, tenants={})

    assert 'there is no cluster "d2"' in lab.alpha.sees("far", "invalid")["reason"]
    assert "given you none" in lab.alpha.slice("granted")["reason"]
    assert identities(mock) == {}
    assert lab.beta.put("job", cores(1, "d1"))["state"] == "running"

    lab.edit(**LAB)
    lab.alpha.sees("far", "running")
    lab.alpha.sees("granted", "running")


def test_the_file_may_take_a_requests_name(lab):
    lab.alpha.put("job", cores(1))

    lab.edit(slices={"job": cores(2, tenant="beta")})

    assert lab.beta.sees("job", "running")["allocation"] == {"edge3": 2}
    assert lab.alpha.story("job") == ["admitted", "superseded"]
    lab.alpha.get("slices/job", 404)


def test_apply_is_refused_while_it_is_served_and_slices_outlive_the_server(lab, mock):
    lab.alpha.put("job", cores(1))
    before = identities(mock)

    with Controller(mock) as other, pytest.raises(LockedError, match=r"held by `serve` of .*PID"):
        other.apply(load_testbed(lab.file))
    lab.stop()

    assert identities(mock) == before
    lab.start()
    assert lab.alpha.story("job") == ["admitted"]
    assert identities(mock) == before
