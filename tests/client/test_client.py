"""`sledge.Client` against a server on the mock."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import numpy
import pytest

from sledge import Client, InputError
from sledge.client import (
    ConflictError,
    ForbiddenError,
    NotFoundError,
    RequestError,
    TokenError,
    WaitError,
)
from sledge.server.serving import Listener
from tests.rigs.labs import asking, identities
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores

BOOKING = LAB | {"tenants": {"*": {"max_advance": "7d"}}}


def in_hours(hours):
    return datetime.now(UTC).replace(microsecond=0) + timedelta(hours=hours)


def test_a_with_block_ends_what_it_rented_and_nothing_else(lab, mock):
    lab.alpha.put("earlier", cores(1))

    with pytest.raises(ZeroDivisionError), Client(lab.url, lab.alpha.token) as client:  # noqa: PT012
        client.request("earlier", cores(2))
        client.request("one", cores(1))
        client.request_group("pair", {"left": cores(1), "right": cores(1)})
        assert client.request("waiting", cores(4)).state == "rejected"
        with pytest.raises(ForbiddenError):
            client.request("refused", cores(1, value=1e6))
        raise ZeroDivisionError

    assert [*lab.alpha.get("slices")["slices"]] == ["earlier"]
    assert [*identities(mock)] == [("edge3", "ffmpeg-earlier")]


def test_resizing_and_renewing_keep_all_else(alpha):
    first = alpha.request("job", cores(1, value=3, duration="1h", codec="h265"))

    resized = alpha.resize("job", {"d1": numpy.float32(0.5)})
    assert (resized.allocation["edge3"], sum(resized.allocation.values())) == (1, 1.5)
    assert resized.expires_at == first.expires_at

    renewed = alpha.renew("job", timedelta(hours=3))
    assert timedelta(hours=2) < renewed.expires_at - first.expires_at < timedelta(hours=2.1)
    assert renewed.allocation == resized.allocation
    assert (renewed.request["value"], renewed.request["codec"]) == (3, "h265")
    assert alpha.resize("job", {"d1": None}).allocation == {"edge3": 1}


def test_a_resize_that_does_not_fit_leaves_the_slice_running(alpha):
    alpha.request("job", cores(1))

    with pytest.raises(ConflictError, match="runs on as before") as refused:
        alpha.resize("job", {"d2": 9})

    assert refused.value.largest_demand == {"d2": 5}
    assert alpha.slice("job").allocation == {"edge3": 1}


def test_new_times_for_one_member_move_its_whole_booked_group(server):
    lab, start = server.start(BOOKING), in_hours(5)
    with Client(lab.url, lab.alpha.token) as client:
        member = cores(1, start=start, duration="1h")
        client.request_group("pair", {"left": member, "right": member})

        assert client.resize("left", {"d2": 2}).starts_at == start
        client.renew("left", "2h")
        client.change("right", start=start + timedelta(hours=1))

        times = {(each.starts_at, each.expires_at) for each in client.slices().values()}
        assert times == {(start + timedelta(hours=1), start + timedelta(hours=3))}


def test_each_refusal_has_its_own_error(server):
    lab, start = server.start(BOOKING), in_hours(5)
    lab.beta.put("theirs", cores(5, start=start.isoformat(), duration="1h"))
    client = Client(lab.url, lab.alpha.token)

    with pytest.raises(ConflictError) as conflict:
        client.request("mine", cores(5, start=start, duration="1h"))
    assert conflict.value.earliest_start == start + timedelta(hours=1)
    with pytest.raises(ForbiddenError, match=r"mine\.value: is over your limit of 100"):
        client.request("mine", cores(1, value=101))
    with pytest.raises(RequestError, match='there is no cluster "d9"'):
        client.request("mine", cores(1, "d9"))
    with pytest.raises(NotFoundError):
        client.slice("theirs")
    with pytest.raises(TokenError):
        Client(lab.url, lab.alpha.token + "0").me()
    for name in ("", "..", "theirs/results"):
        with pytest.raises(InputError, match="is no name"):
            client.end(name)
    with pytest.raises(InputError, match="cannot be written as JSON"):
        client.request("mine", cores(float("nan")))


def test_repeated_calls_do_no_harm(alpha, lab, mock):
    alpha.request("job", cores(1))
    before = identities(mock)
    alpha.request("job", cores(1))
    assert identities(mock) == before

    assert [alpha.end("job").state for _ in range(2)] == ["withdrawn"] * 2
    assert lab.alpha.story("job") == ["admitted", "withdrawn"]


def test_an_unknown_name_keeps_no_other_slice_running(alpha):
    alpha.request("job", cores(1))
    with pytest.raises(NotFoundError, match="typo: you have no slice"):
        alpha.end_all(["typo", "job"])
    assert alpha.slices() == {}


def test_a_202_is_waited_out(alpha, lab, mock, caplog):
    alpha.request("job", cores(1))
    mock.disconnect("server3.example")
    lab.alpha.sees("job", "unknown")

    with ThreadPoolExecutor() as threads:
        grown = threads.submit(alpha.resize, "job", {"d2": 2})
        eventually(lambda: "job waits: " in caplog.text)
        mock.mend()
        assert (grown.result().state, grown.result().allocation) == ("running", {"edge3": 2})


def test_a_refusal_that_comes_after_a_202_is_raised(alpha, lab, mock, caplog):
    alpha.request("job", cores(1))
    mock.disconnect("server3.example")
    lab.alpha.sees("job", "unknown")

    with ThreadPoolExecutor() as threads:
        grown = threads.submit(alpha.resize, "job", {"d2": 9})
        eventually(lambda: "job waits: " in caplog.text)
        mock.mend()
        with pytest.raises(ConflictError, match="job: it does not fit"):
            grown.result()


def test_a_call_and_a_followed_log_outlast_a_restart(alpha, lab, mock, caplog):
    alpha.request("job", cores(1))
    lines = alpha.follow_logs("job")
    first = next(lines)
    lab.stop()

    with ThreadPoolExecutor() as threads:
        asked = threads.submit(alpha.request, "later", cores(1))
        eventually(lambda: "Trying again" in caplog.text)
        lab.start(listener=Listener(port=urlsplit(lab.url).port))
        assert asked.result().state == "running"

    mock.crash("edge3", "ffmpeg-job", "its last words")
    seen = [first.text]
    while not (line := next(lines)).notice:
        seen.append(line.text)
    assert seen.count(first.text) == 1
    assert line.unit == first.unit


def test_waiting_lasts_until_a_job_is_done_and_another_slice_runs(alpha, lab):
    lab.beta.put("hog", cores(4, value=9))
    assert alpha.request("job", cores(1, once=True, output="mp4")).job
    assert alpha.request("stream", cores(3)).state == "rejected"
    with pytest.raises(WaitError, match="stream is rejected: d2 has") as late:
        alpha.wait("stream", timeout=0)
    assert late.value.slices["stream"].state == "rejected"

    lab.beta.delete("hog")
    states = {name: each.state for name, each in alpha.wait("job", "stream").items()}
    assert states == {"job": "done", "stream": "running"}


def test_waiting_ends_when_a_slice_fails_or_ends(alpha, mock):
    mock.fail("ready", unit="*doomed", times=None)
    alpha.request("doomed", cores(1))
    alpha.request("brief", cores(9, duration="0.3s"))

    with pytest.raises(WaitError, match="doomed is failed: it could not be started"):
        alpha.wait("doomed")
    with pytest.raises(WaitError, match="brief is expired"):
        alpha.wait("brief")


def test_status_shows_a_tenant_its_own_faults_without_hosts_or_logs(server, mock):
    lab = server.start(first_retry=600)
    client = Client(lab.url, lab.alpha.token)
    lab.beta.put("theirs", asking("lte", 12))
    client.request("cell", asking("lte", 12))
    assert client.status().healthy
    assert {unit.slices for unit in client.status().units} == {("cell",)}

    mock.fail("ready", unit="enb*", output="a line of a log", times=None)
    mock.crash("*", "enb*", "a line of a log")
    mock.disconnect("server3.example")
    eventually(lambda: client.status().nodes["edge3"] and client.status().states["cell"] == "down")

    status = client.status()
    assert not status.healthy
    assert status.nodes["edge3"] == "edge3 does not answer"
    for secret in ("theirs", ".example", "a line of a log"):
        assert secret not in str(status.to_dict())


def test_metrics_are_those_of_the_tenants_own_slices(alpha, lab):
    alpha.request("mine", cores(1))
    lab.beta.put("theirs", cores(1))

    def measured():
        [cpu] = [f for f in alpha.metrics() if f.name == "sledge_slice_cpu_seconds"] or [None]
        return cpu and [sample.labels["slice"] for sample in cpu.samples]

    assert eventually(measured) == ["mine"]
