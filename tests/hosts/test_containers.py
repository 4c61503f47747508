"""Containers on the real Docker engine: their limits, their secrets, and an engine that hangs."""

import socket
import time
from dataclasses import replace

import psutil
import pytest

from sledge import HostError
from sledge.hosts import Container, Cpus, Endpoint, Host, RealLab, Share, Site
from sledge.hosts.helper import docker_socket
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.linux import Linux
from sledge.services.transcode.health import FIRST_FRAME
from tests.rigs import docker
from tests.rigs.waiting import eventually

URL = "rtsp://me:hunter2@cam.example/s?token=hunter3"


@pytest.fixture
def host(tmp_path, name):
    session = RealLab().connect(Endpoint("local"))
    yield Host(Site(name, "a", Endpoint("local"), str(tmp_path)), session)
    session.close()


@pytest.fixture
def ffmpeg(image):
    def ffmpeg(size="32x32", **keys):
        source = "-re", "-f", "lavfi", "-i", f"color=size={size}:rate=2"
        output = "-metadata", f"title={URL}", "-f", "null", "-"
        argv = "ffmpeg", "-nostats", "-progress", "pipe:1", *source, *output
        keys = {"shares": (Share("tc", 0.5),), "cpus": Cpus(0, 1), "sign": "progress=", **keys}
        return Container(node="a", name="tc", service="test", image=image, argv=argv, **keys)

    return ffmpeg


def test_limits_are_added_live_and_a_password_stays_out_of_labels_and_logs(host, ffmpeg, name):
    unit = ffmpeg(files={"/list/inputs": URL})
    host.start(unit)
    host.await_ready(unit)
    limited = replace(unit, memory=200_000_000, pids=50)
    host.update(limited)

    [container] = docker.containers(name)
    limits = container.attrs["HostConfig"]
    assert (limits["Memory"], limits["PidsLimit"]) == (200_000_000, 50)
    assert URL.encode() in b"".join(container.get_archive("/list/inputs")[0])
    assert "hunter" not in str(container.labels)
    assert "rtsp://me:…@cam.example/s?token=…" in host.log(unit, 100)
    [seen] = host.observe().units
    assert (seen.unit, seen.healthy) == (limited, True)

    psutil.Process(container.attrs["State"]["Pid"]).suspend()
    [finding] = eventually(lambda: host.observe().units[0].findings)
    assert finding.message == "ffmpeg is suspended, and does no work."
    host.stop(unit)
    assert docker.containers(name) == []


def test_a_kill_for_lack_of_memory_is_named(host, ffmpeg):
    unit = ffmpeg("8192x8192", memory=40_000_000)
    host.start(unit)
    with pytest.raises(HostError, match=r"killed for lack of memory\. Its limit is 40 MB\."):
        host.await_ready(unit)


def test_a_hung_engine_is_waited_for_once_and_noticed_when_it_answers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DOCKER_HOST", "unix://engine")
    monkeypatch.setattr(docker_socket, "_QUICK_SECONDS", 0.1)
    client = docker_socket.DockerSocket()
    with socket.socket(socket.AF_UNIX) as engine:
        engine.bind("engine")
        engine.listen()
        engine.setblocking(False)

        def requests_sent():
            """By two more tries, which the engine then answers."""
            for _ in range(2):
                with pytest.raises(TimeoutError):
                    client.request("GET", "/version", "", patient=False)
            for count in range(3):
                try:
                    engine.accept()[0].close()
                except BlockingIOError:
                    return count
            return 3

        assert [requests_sent(), requests_sent()] == [1, 1]


def test_the_log_is_read_far_back_only_while_its_end_shows_no_progress(host, ffmpeg, name):
    unit = ffmpeg(sign=FIRST_FRAME)
    host.start(unit)
    host.await_ready(unit)
    [container] = docker.containers(name)
    system = Linux({})
    system.now = lambda: time.time() + 60  # old enough to have an earlier output
    reader = Containers(system)

    def tails(sign):
        return set(reader._tails(container.id, 60, sign))

    eventually(lambda: tails(FIRST_FRAME) == {"stdout"})
    assert tails("^progress=") == {"stdout", "earlier stdout"}  # a line that never changes
    host.stop(unit)
