"""Deadlines on real SSH, Docker and nginx, with no controller alive."""

import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
import pytest

from sledge import Controller, HostError, Policy, load_testbed
from sledge.hosts import Command, Container, Cpus, Endpoint, Host, Process, RealLab, Share, Site
from sledge.hosts.helper.expiry import Expiry
from sledge.hosts.helper.linux import Linux
from sledge.hosts.helper.processes import in_container
from sledge.hosts.records import encode
from tests.rigs import docker
from tests.rigs.cli import COMMAND, write_testbed
from tests.rigs.labs import asking
from tests.rigs.leftovers import is_running
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow


def processes_in(folder, title):
    found = psutil.process_iter(["cmdline"])
    return [p for p in found if title in (line := p.info["cmdline"] or []) and folder in str(line)]


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_a_container_and_a_cache_stop_after_the_controller_is_killed(tmp_path, sshd, image, name):
    node = {
        "cluster": "d1",
        "host": "lab",
        "cores": 2,
        "storage": "50 MB",
        "python": sys.executable,
    }
    file = write_testbed(
        tmp_path / "lab.yaml",
        name=name,
        ssh={"config": sshd.config},
        transcode={"image": image},
        cache={"listen": "127.0.0.1"},
        nodes={"a": node},
        slices={
            "tc": asking("transcode", 0.3, size="64x64", realtime=True),
            "cc": asking("cache", "10 MB", origin="http://127.0.0.1:9/"),
        },
    )
    apply = [*COMMAND, "apply", file, "--for", "1h"]
    with subprocess.Popen(apply, stderr=subprocess.PIPE, text=True) as killed:
        assert any(line.startswith("waiting for a cache-cc") for line in killed.stderr)
        killed.kill()

    testbed = load_testbed(file)
    with Controller() as control:
        # What the killed controller had started already has its deadline.
        assert all(each.expires_at for each in control.status(testbed).slices.values())
        began = time.monotonic()
        assert control.apply(testbed).expires_at
        # Far enough ahead for the apply that sets it, even on a busy machine.
        lead = timedelta(seconds=4 + 3 * (time.monotonic() - began))
        [container] = docker.containers(name)
        assert in_container(container.id) == [container.attrs["State"]["Pid"]]
        [timer] = processes_in(name, "sledge-timer")
        [run] = sshd.home.rglob("cache-cc/.run.json")
        programs = [psutil.Process(pid) for pid in in_container(container.id)]
        programs += [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(run.parent)]
        end = datetime.now(UTC) + lead
        control.apply(testbed, Policy(until=end))
    sshd.stop()

    eventually(lambda: not all(map(is_running, programs)))
    assert datetime.now(UTC) >= end
    eventually(lambda: not any(map(is_running, programs)))
    print(f"All had stopped {(datetime.now(UTC) - end).total_seconds():.1f} s after the deadline.")
    eventually(lambda: not is_running(timer))
    assert docker.containers(name) == []
    assert not [*sshd.home.rglob("units/*")]


@pytest.fixture
def started(tmp_path, name):
    """Start a program that ignores SIGTERM, with our clock `ahead` of the host's."""
    session = RealLab().connect(Endpoint("local"))

    def start(ahead):
        host = Host(
            Site(name, "a", Endpoint("local"), str(tmp_path)),
            session,
            clock := lambda: time.time() + ahead,
        )
        unit = Process(
            node="a",
            name="job",
            service="test",
            program="job",
            command=Command(("sh", "-c", "trap '' TERM; echo $$ > pid; exec sleep 300")),
            teardown=(Command(("touch", str(tmp_path / "torn down"))),),
            grace=60,
            end=clock() + 3600,
        )
        host.start(unit)
        pid = Path(host.observe().folder, "units/job/pid")
        process = psutil.Process(int(eventually(lambda: pid.exists() and pid.read_text())))
        return host, lambda seconds: replace(unit, end=clock() + seconds), process

    yield start
    session.close()


@pytest.mark.parametrize("ahead", [-86_400, 86_400])
def test_a_host_whose_clock_is_wrong_stops_on_time(started, tmp_path, ahead):
    host, ending_in, process = started(ahead)
    assert host.clock_error() == pytest.approx(-ahead, abs=30)

    began = time.monotonic()
    host.update(ending_in(1))
    eventually(lambda: not is_running(process), 50)  # sooner than its own grace would allow
    late = time.monotonic() - began - 1
    assert late >= 0
    print(f"It was killed {late:.1f} s after its deadline.")
    eventually((tmp_path / "torn down").exists)


@pytest.mark.parametrize("kind", ["process", "container"])
def test_an_extension_fails_once_the_timer_has_begun_to_stop_the_unit(
    kind, tmp_path, name, request
):
    """The program outlives SIGTERM, so it still runs when the extension comes."""
    argv = "sh", "-c", "trap 'echo asked to stop' TERM; echo up; while :; do sleep 0.05; done"
    keys = {"node": "a", "name": "job", "service": "test", "end": time.time() + 3600}
    if kind == "process":
        unit = Process(program="job", command=Command(argv), **keys)
    else:
        request.getfixturevalue("image")  # which needs Docker, and removes the containers
        image, shares = docker.busybox_image(), (Share("job", 0.5),)
        unit = Container(image=image, argv=argv, shares=shares, cpus=Cpus(0, 0), **keys)
    with closing(RealLab().connect(Endpoint("local"))) as session:
        host = Host(Site(name, "a", Endpoint("local"), str(tmp_path)), session)
        host.start(unit)
        eventually(lambda: "up" in host.log(unit, 5))
        host.update(replace(unit, end=time.time()))
        eventually(lambda: "asked to stop" in (log := host.log(unit, 5)) or not log)
        with pytest.raises(HostError, match="removed, perhaps at its deadline"):
            host.update(unit)
        assert host.observe().units == ()


def test_steps_that_wait_for_a_slow_timer_do_not_replace_it(tmp_path):
    waiting, starts = threading.Semaphore(0), []

    class Overloaded(Linux):
        def hold(self, name, holder):
            if (found := super().hold(name, holder)) != holder and holder not in seen:
                seen.add(holder)
                waiting.release()
            return found

        def start_timer(self, name, home):
            starts.append(name)
            if len(starts) == 1:
                assert all(waiting.acquire(timeout=30) for _ in range(3))

    seen, system = set(), Overloaded({})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: Expiry(system, tmp_path).arm(time.time()), range(4)))
    assert len(starts) == 1


def test_a_program_stops_even_if_its_timer_is_killed(started, name):
    host, ending_in, process = started(0)
    [timer] = processes_in(name, "sledge-timer")
    timer.kill()
    eventually(lambda: host.observe().units[0].timer_lost)

    host.update(ending_in(3600))
    assert not host.observe().units[0].timer_lost
    [timer] = processes_in(name, "sledge-timer")
    timer.suspend()
    folder = Path(host.observe().folder)
    record = folder / "units/job/.unit.json"
    record.write_text(encode(ending_in(0)))
    eventually(lambda: not is_running(process))
