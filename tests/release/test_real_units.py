"""Real units that a release started are seen, resized and destroyed by this tree."""

import os
import shutil
import subprocess
import tempfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

from tests.cache.origin import Origin, content
from tests.release.releases import MissingCommitError, release_environment, since
from tests.rigs import docker
from tests.rigs.cli import COMMAND, sledge, write_testbed
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def released_sledge(release, tmp_path):
    """Runs a command of the release."""
    try:
        environment = release_environment(release, tmp_path / "source")
    except MissingCommitError as missing:
        pytest.skip(str(missing))
    where = [COMMAND[0], "-c", "import sledge; print(sledge.__file__)"]
    assert subprocess.check_output(where, env=environment, text=True).startswith(str(tmp_path))
    return lambda *args: subprocess.run([*COMMAND, *args], env=environment, check=True)


@pytest.fixture
def write(tmp_path, name, released_sledge):
    """Writes a testbed of this machine with one slice, `old`."""
    file = tmp_path / "lab.yaml"
    node = {"cluster": "d1", "host": "local", "cores": 1, "reserved_cores": 0}
    node |= {"storage": "100 MB", "workdir": tmp_path / "work"}

    def write(old, **sections):
        return write_testbed(file, name=name, nodes={"a": node}, slices={"old": old}, **sections)

    yield write
    if file.exists():
        sledge("destroy", file, "--purge")


def seen(file):
    """The slice as this tree's `status` gives it. It must be running."""
    old = sledge("status", file, "--json").json["slices"]["old"]
    assert old["state"] == "running"
    return old


def fetch(address, path):
    with closing(HTTPConnection(urlsplit(address).netloc, timeout=60)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.getheader("X-Cache-Status"), response.read()


def test_a_container(released_sledge, image, write, name):
    def testbed(cores):
        job = {"service": "transcode", "demand": {"d1": cores}, "size": "64x64", "realtime": True}
        return write(job, transcode={"image": image})

    released_sledge("apply", file := testbed(0.5))
    [started] = docker.containers(name)
    assert seen(file)["allocation"] == {"a": 0.5}

    sledge("apply", testbed(0.25))
    [resized] = docker.containers(name)
    assert resized.id == started.id
    assert resized.attrs["State"]["Pid"] == started.attrs["State"]["Pid"]
    limits = resized.attrs["HostConfig"]
    assert limits["CpuQuota"] / limits["CpuPeriod"] == 0.25

    sledge("destroy", file)
    assert docker.containers(name) == []


@pytest.mark.parametrize("release", since("9d4975a"))
def test_a_container_with_a_deadline_and_results(released_sledge, image, write, name, tmp_path):
    def results():
        out = Path(tempfile.mkdtemp(dir=tmp_path))
        sledge("results", file, "old", "--out", out)
        return (out / "a/starts").read_text()

    script = "echo started >> /results/starts; exec sleep 600"
    job = {"service": "container", "demand": {"d1": 0.1}, "storage": "1 MB"}
    file = write(job | {"image": docker.busybox_image(), "command": ["sh", "-c", script]})
    end = datetime.now(UTC).replace(microsecond=0) + timedelta(hours=1)
    released_sledge("apply", file, "--until", end.isoformat())
    eventually(lambda: any(each.read_text() for each in tmp_path.glob("work/**/starts")))

    assert datetime.fromisoformat(seen(file)["expires_at"]) == end
    assert sledge("apply", file, "--json").json["changes"] == []
    assert results() == "started\n"

    # The release's timer still runs on the node, and must obey a deadline that this tree writes.
    sledge("apply", file, "--for", "3s")
    eventually(lambda: not docker.containers(name))
    assert sledge("status", file, "--json").json["slices"]["old"]["state"] == "expired"
    assert results() == "started\n"


@pytest.mark.skipif(
    not (shutil.which("nginx") or os.path.exists("/usr/sbin/nginx") or os.environ.get("CI")),
    reason="nginx is not installed",
)
def test_a_process(released_sledge, write, tmp_path):
    def programs():
        return [
            each.info["name"]
            for each in psutil.process_iter(["name", "cwd"])
            if (each.info["cwd"] or "").startswith(str(tmp_path / "work"))
        ]

    with Origin() as origin:
        file = write({"service": "cache", "demand": {"d1": "4 MB"}, "origin": origin.url})
        released_sledge("apply", file)
        old = seen(file)
        assert old["allocation"] == {"a": 4}
        assert fetch(old["address"], "/film?size=100") == ("MISS", content("/film?size=100"))

    sledge("apply", file)
    assert fetch(old["address"], "/film?size=100") == ("HIT", content("/film?size=100"))
    assert "nginx" in programs()
    sledge("destroy", file)
    eventually(lambda: not programs())
