"""Container slices in the real Docker engine, through a real sshd and a login with no sudo."""

import re
import socket
import subprocess

import psutil
import pytest

from sledge import Controller
from sledge.control import ApplyError
from tests.container.rig import IDLE, SECRET, shell
from tests.rigs import docker
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow


def fetch(address, *prefix):
    argv = [*prefix, docker.BUSYBOX, "wget", "-qO-", "-Y", "off", f"http://{address}/hello"]
    return subprocess.check_output(argv, text=True, timeout=60)


@pytest.fixture
def phone(netns):
    """The words that run a command behind a link to this machine, routed as a phone's is."""
    number = int(netns[-2:], 16)
    link, near, far = f"sledge-t{netns[-6:]}", f"198.19.{number}.253", f"198.19.{number}.254"
    for line in (
        f"link add {link} type veth peer name up0 netns {netns}",
        f"address add {near}/30 dev {link}",
        f"link set {link} up",
        f"-n {netns} address add {far}/30 dev up0",
        f"-n {netns} link set up0 up",
        f"-n {netns} route add default via {near}",
    ):
        subprocess.run(["ip", *line.split()], check=True)
    return "ip", "netns", "exec", netns


def test_a_service_answers_a_phone_is_resized_live_and_keeps_its_secret(bench, phone):
    script = (
        'echo "key $KEY"; echo warning >&2; echo "hello $WHO" > /results/hello;'
        "grep CapBnd /proc/self/status > /results/caps; httpd -p 8000 -h /results -u 1234;" + IDLE
    )
    keys = {"ports": [8000], "env": {"KEY": SECRET, "WHO": "a b"}}
    control, testbed = bench.control, bench.testbed(web=shell(script, **keys))
    address = control.apply(testbed).slices["web"].remarks["address"]
    assert fetch(address) == fetch(address, *phone) == "hello a b\n"
    assert control.status(testbed).states == {"web": "running"}

    container = bench.container("web")
    assert sorted(control.logs(testbed, "web")["a", "container-web"].split("\n")) == [
        "key …",
        "warning",
    ]
    assert SECRET not in str(container.labels)
    assert [mount["Destination"] for mount in container.attrs["Mounts"]] == ["/results"]
    assert (bench.results / "web@default/caps").read_text().split() == ["CapBnd:", f"{0x4EB:016x}"]

    resized = bench.testbed(web=shell(script, 0.5, memory="100 MB", storage="1 GB", **keys))
    assert control.apply(resized).slices["web"].remarks["address"] == address
    container.reload()
    limits = container.attrs["HostConfig"]
    assert (container.status, limits["CpuQuota"], limits["Memory"]) == ("running", 50_000, 10**8)
    assert not control.apply(resized).changes

    container.kill()
    eventually(lambda: "exit code 137" in bench.findings(resized))
    host, port = address.split(":")
    with socket.create_server((host, int(port))):
        moved = control.apply(resized).slices["web"].remarks["address"]
        assert fetch(moved, *phone) == "hello a b\n"


def test_a_job_with_its_images_own_user_and_entry_point_runs_once(bench):
    image = docker.busybox_image("USER 4321", 'ENTRYPOINT ["sh", "-c"]', "ENV PATH=/bin")
    once = shell("", image=image, command=["id -u >> /results/runs"], once=True)
    control, testbed = bench.control, bench.testbed(ml=once)
    control.apply(testbed)
    assert eventually(lambda: control.status(testbed).states == {"ml": "done"})
    assert not control.apply(testbed).changes
    control.apply(bench.testbed(ml=once | {"demand": {"d1": 1}, "end": "2999-01-01T00:00Z"}))
    assert control.status(testbed).states == {"ml": "done"}
    control.destroy(testbed)
    assert (bench.results / "ml@default/runs").read_text() == "4321\n"


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"image": "sledge-test-none"}, "image sledge-test-none: .*No such image"),
        ({"command": ["sh", "-c", "echo $KEY; exit 3"]}, r"exit code 3\.\n.*\n    …"),
        ({"command": ["tail", "/dev/zero"], "memory": "20 MB"}, "lack of memory. Its limit is 20"),
        ({"command": ["nonesuch"]}, r"exit code 127\.\n.*\n.*nonesuch failed: No such file"),
        ({"command": ["nonesuch"], "init": False}, '"nonesuch": executable file not found'),
    ],
)
def test_a_start_that_fails_says_why_and_leaves_nothing(bench, keys, error, monkeypatch):
    # However busy this machine is, the program has ended before its start is judged.
    monkeypatch.setattr("sledge.services.container.units._SETTLE_SECONDS", 20)
    with pytest.raises(ApplyError, match=error) as failure:
        bench.control.apply(bench.testbed(ml=shell("", env={"KEY": SECRET}, **keys)))
    assert SECRET not in str(failure.value)
    assert docker.containers(bench.name) == []


def test_the_host_stops_results_that_outgrow_their_storage_even_in_a_closed_folder(bench):
    script = (
        "mkdir -m 700 /results/closed || chmod 755 /results/closed;"
        "until [ -e /results/go ]; do sleep 0.1; done;"
        "head -c 3000000 /dev/zero > /results/closed/big;" + IDLE
    )
    control = bench.control
    testbed = bench.testbed(ml=shell(script, storage="2 MB"), other=shell(IDLE))
    with Controller() as gone:
        gone.apply(testbed)
    neighbour = bench.container("other").id
    (bench.results / "ml@default/go").touch()
    eventually(lambda: bench.container("ml").status == "exited")

    assert re.search(r"outgrown its storage: they take 3\.\d+ MB of 2 MB", bench.findings(testbed))
    assert not control.apply(testbed).changes
    roomy = bench.testbed(ml=shell(script, storage="5 MB"), other=shell(IDLE))
    assert [change.action for change in control.apply(roomy).changes] == ["restart"]
    assert (bench.container("other").id, control.status(roomy).healthy) == (neighbour, True)

    [timer] = (p for p in psutil.process_iter(["cmdline"]) if _is_timer(p, bench.results.parent))
    timer.kill()
    eventually(lambda: "keeps its storage limit has died" in bench.findings(roomy))
    assert {change.action for change in control.apply(roomy).changes} == {"update"}
    assert not bench.findings(roomy)


def _is_timer(process, home):
    return (process.info["cmdline"] or [])[-2:] == ["sledge-timer", str(home)]


def test_a_purge_removes_whatever_was_written_and_follows_no_link(bench):
    outside = bench.sshd.home / "outside"
    outside.mkdir()
    (outside / "precious").write_bytes(bytes(30_000_000))
    script = (
        f"cd /results; ln -s {outside} link; mkdir shut sticky; touch shut/a sticky/b 'new\nline';"
        "mkfifo pipe; chown -R 77:77 shut sticky/b; chmod 0 shut; chmod 1777 sticky;"
        "deep=$(printf 'ddd/%.0s' $(seq 550)); mkdir -p $deep; mv ddd d0; mkdir -p $deep;"
        "mv d0 $deep; chown 88 .; chmod 0 ."
    )
    control, testbed = bench.control, bench.testbed(ml=shell(script, 1, once=True, storage="20 MB"))
    control.apply(testbed)
    assert eventually(lambda: control.status(testbed).states == {"ml": "done"})
    [seen] = control.sample(testbed, "a").units
    assert 1100 * 4096 < seen.results_bytes < 20e6

    control.destroy(testbed)
    assert (bench.results / "ml@default/pipe").is_fifo()
    left = {"sledge.results": str(bench.results / "ml@default")}  # by a helper that was cut off
    docker.engine().containers.create(docker.busybox_image(), "true", labels=left)
    control.destroy(testbed, purge=True)
    assert not bench.results.exists()
    assert (outside / "precious").exists()
    remaining = docker.engine().api.containers(all=True, filters={"label": "sledge.results"})
    assert not [each for each in remaining if bench.name in each["Labels"]["sledge.results"]]
