"""Asking for slices, and being told what came of it."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from sledge.server.reconcile import loop
from tests.rigs.labs import asking, assert_safe, identities, node, tasks
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores


def quotas(mock):
    return {unit.shares[0].slice: task.quota / 1e5 for _, unit, task in tasks(mock) if task.quota}


def test_a_slice_runs_by_the_time_that_put_answers_and_is_gone_when_delete_does(lab, mock):
    answer = lab.alpha.put("job", cores("50 GIPS"))

    assert quotas(mock) == {"job": 1.5}
    assert answer == {
        "name": "job",
        "service": "transcode",
        "tenant": "alpha",
        "state": "running",
        "admitted": True,
        "allocation": {"edge3": 1.5},
        "source": "api",
        "priority": 0,
        "request": cores("50 GIPS"),
        "simulated": True,
    }
    assert lab.alpha.slice("job") == answer
    assert lab.alpha.get("slices")["slices"] == {"job": answer}

    assert lab.alpha.delete("job")["state"] == "withdrawn"
    assert quotas(mock) == {}
    lab.alpha.get("slices/job", 404)


def test_every_service_can_be_rented_with_what_was_granted(lab, mock):
    bodies = {
        "cell": asking("lte", "24 RB", subscribers=["ue-alpha"]),
        "link": asking("wifi", 1, client="viewer-alpha", video=True),
        "job": cores(1, input="clip-alpha", codec="VP9", size="640x360", realtime=True),
        "files": asking("cache", "2 GB", origin="cdn-alpha"),
    }
    answers = {name: lab.alpha.put(name, body) for name, body in bodies.items()}

    assert {each["state"] for each in answers.values()} == {"running"}
    assert answers["link"]["client"] == "viewer-alpha"
    [job] = [unit for _, unit, task in tasks(mock) if task.quota]
    assert [*job.mounts] == ["/srv/alpha.mp4"]


def test_a_change_of_quota_restarts_nothing(lab, mock):
    lab.alpha.put("job", cores(1))
    before = identities(mock)

    assert lab.alpha.put("job", cores(2))["allocation"] == {"edge3": 2}

    assert (identities(mock), quotas(mock)) == (before, {"job": 2})
    assert lab.alpha.story("job") == ["admitted", "changed"]


def test_an_evicted_slice_waits_is_told_why_and_comes_back(lab, mock):
    lab.alpha.put("cheap", cores(4))
    lab.beta.put("dear", cores(3, value=5))

    evicted = lab.alpha.slice("cheap")
    assert (evicted["state"], evicted["admitted"], evicted["evicted"]) == ("evicted", False, True)
    assert evicted["reason"] == "d2 has 2 cores free and 4 are needed"
    assert "dear takes 3" in lab.operator.slice("cheap")["detail"]

    lab.beta.delete("dear")
    lab.alpha.sees("cheap", "running")
    assert quotas(mock) == {"cheap": 4}
    assert lab.alpha.story("cheap") == ["admitted", "evicted", "admitted"]
    assert lab.alpha.events("cheap")[1]["why"] == evicted["reason"]


def test_requests_compete_with_the_slices_of_the_file(server, mock):
    lab = server.start(LAB | {"slices": {"standing": cores(4, tenant="alpha", value=5)}})

    assert lab.beta.put("low", cores(2))["state"] == "rejected"
    assert lab.beta.put("high", cores(2, value=9))["state"] == "running"

    assert quotas(mock) == {"low": 2, "high": 2}
    assert lab.alpha.slice("standing")["state"] == "evicted"
    lab.alpha.put("standing", cores(1), 409)
    lab.alpha.delete("standing", 403)


@pytest.mark.parametrize("body", [cores(1e15), cores(1e-9), cores(6, value=1e-9)], ids=str)
def test_an_extreme_request_is_decided_like_any_other(lab, body):
    assert lab.alpha.put("odd", body)["state"] in ("rejected", "running")
    assert lab.beta.put("job", cores(1))["state"] == "running"


def test_a_rental_ends_on_time_and_a_put_renews_it(lab, mock):
    asked = datetime.now(UTC)
    end = datetime.fromisoformat(lab.alpha.put("job", cores(4, duration="2h"))["expires_at"])
    assert asked <= end - timedelta(hours=2) <= datetime.now(UTC)
    lab.beta.put("next", cores(4))

    lab.alpha.put("job", cores(4, duration="300 ms"))

    lab.beta.sees("next", "running")
    assert quotas(mock) == {"next": 4}
    assert lab.alpha.story("job")[-1] == "expired"
    lab.alpha.get("slices/job", 404)


def test_a_burst_is_decided_together(lab, mock, monkeypatch):
    entered, released, decide = threading.Event(), threading.Event(), loop.decide

    def held(*args, **options):
        entered.set()
        released.wait(100)
        return decide(*args, **options)

    monkeypatch.setattr(loop, "decide", held)
    with ThreadPoolExecutor(13) as pool:
        pool.submit(lab.beta.put, "first", cores(1, "d1"))
        assert entered.wait(100)
        answers = pool.map(lambda n: lab.alpha.put(f"job{n}", cores(1, value=n + 1)), range(12))
        eventually(lambda: len(lab.alpha.get("slices")["slices"]) == 12)
        assert lab.alpha.slice("job0")["state"] == "pending"
        released.set()
        admitted = {each["name"] for each in answers if each["admitted"]}

    assert admitted == {f"job{n}" for n in range(7, 12)}
    assert "evicted" not in {each["event"] for each in lab.alpha.get("events")["events"]}
    last = lab.operator.get("decisions")["decisions"][-1]
    assert {f"ffmpeg-{name}" for name in admitted} <= {c["unit"] for c in last["changes"]}
    assert_safe(mock)


def test_nodes_show_their_services_and_what_is_free(server):
    both = node(1, "x310 lte wifi", position=[2, -3.5])
    lab = server.start(LAB | {"nodes": {"edge1": both}})
    assert lab.alpha.get("nodes")["nodes"]["edge1"]["resources"]["wifi"]["free"] == 1

    lab.alpha.put("cell", asking("lte", 24))

    listed = lab.beta.get("nodes")
    edge1 = listed["nodes"]["edge1"]
    assert listed["simulated"]
    assert (edge1["cluster"], edge1["position"], edge1["state"]) == ("d1", [2, -3.5], "up")
    assert {*edge1["services"]} == {"lte", "wifi", "transcode", "container"}
    assert edge1["resources"]["lte"] == {"unit": "RB", "capacity": 50, "free": 26}
    assert edge1["resources"]["wifi"]["free"] == 0
    assert 0 < edge1["resources"]["compute"]["free"] < 5


def test_events_can_be_polled_from_where_one_left_off(lab):
    lab.alpha.put("job", cores(1))
    last = lab.alpha.get("events")["last"]
    assert lab.alpha.get(f"events?after={last}")["events"] == []

    lab.alpha.put("job", cores(2))
    lab.alpha.delete("job")

    first = lab.alpha.get(f"events?after={last}&limit=1")
    rest = lab.alpha.get(f"events?after={first['last']}")
    assert [each["event"] for each in first["events"] + rest["events"]] == ["changed", "withdrawn"]


def streamed(response):
    lines = response.iter_lines(chunk_size=None, decode_unicode=True)
    return (json.loads(line.removeprefix("data:")) for line in lines if line.startswith("data:"))


def test_a_stream_carries_a_tenants_own_events_and_resumes(lab):
    lab.alpha.put("earlier", cores(1, "d1"))
    with lab.alpha.call("GET", "events/stream", 200, stream=True) as response:
        lab.alpha.put("cheap", cores(4))
        lab.beta.put("dear", cores(3, value=5))
        events = streamed(response)
        admitted, evicted = next(events), next(events)

    assert (admitted["event"], admitted["slice"]["name"]) == ("admitted", "cheap")
    assert (evicted["event"], evicted["slice"]["name"]) == ("evicted", "cheap")
    assert "dear" not in json.dumps(evicted)
    resume = {"Last-Event-ID": str(admitted["id"])}
    with lab.alpha.call("GET", "events/stream", 200, resume, stream=True) as response:
        assert next(streamed(response)) == evicted


def test_mistakes_are_named_and_nothing_is_kept(lab):
    complaints = {
        b"{": "is not JSON",
        b"[" * 5000: "is not JSON",
        b"\xff\xfe": "is not JSON",
        b'{"value": NaN}': "is not JSON",
        b"[]": "should be a JSON object",
        b"{}": "job.service: is missing",
        b'{"service": ["lte"]}': "there is no service",
        b'{"service": "lte", "demand": 3}': "job.demand: should be a mapping",
        json.dumps(cores(1, "d5")): 'there is no cluster "d5"',
        json.dumps(cores(-1)): "is negative",
        json.dumps(cores("3 RB")): "has the wrong unit",
        json.dumps(cores(1, duration="soon")): "job.duration",
        json.dumps(cores(1, duration=0)): "more than 0 s",
        json.dumps(cores(1, duration="1e9 days")): "at most ten years",
        json.dumps(cores(1, image="busybox")): "job.image: is not a known key",
    }
    for body, complaint in complaints.items():
        assert complaint in lab.alpha.call("PUT", "slices/job", 422, data=body).json()["detail"]
    for name in ["-rf", "a b", "a;b", "$(id)", "<b>", "a%0Ab", "x" * 64, "é"]:
        assert "should be a name" in lab.alpha.put(name, cores(1), 422)["detail"]
    assert "after" in lab.alpha.get(f"events?after={2**63}", 422)["detail"]
    assert lab.operator.get("slices")["slices"] == {}
