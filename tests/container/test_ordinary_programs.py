"""Ordinary programs, and jobs that fail, in the real Docker engine."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from datetime import UTC, datetime, timedelta
from io import BytesIO

import psutil
import pytest

from sledge import Client, Policy
from tests.container.rig import IDLE, SECRET, image_of, shell
from tests.rigs import docker
from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.server.rig import Served

pytestmark = pytest.mark.slow

SAVES_ITS_STATE = 'trap "sleep 3; echo saved | tee /results/state; exit 0" TERM; sleep 600 & wait'


def test_iperf_measures_udp_through_one_port_of_the_node(bench):
    if not shutil.which("iperf3"):
        pytest.skip("iperf3 is not installed")
    keys = {
        "image": image_of("sledge-test-iperf", {}, "iperf3"),
        "command": "iperf3 -s",
        "ports": [5201, "5201/udp"],
    }
    testbed = bench.testbed(iperf=asking("container", 0.5, **keys))
    over_tcp, over_udp = bench.control.apply(testbed).slices["iperf"].remarks["address"].split(", ")
    assert (over_tcp, bench.control.status(testbed).states) == (over_udp, {"iperf": "running"})

    host, port = over_udp.split(":")
    argv = ["iperf3", "-u", "-c", host, "-p", port, "-k", "20", "--json"]
    received = json.loads(subprocess.check_output(argv, timeout=60))["end"]["sum_received"]
    assert received["bytes"] > 0


def test_a_container_is_a_fit_place_to_work_in(bench):
    script = "echo step 1000 of 10000 loss=0.10003 training true $API_KEY; exec sleep 600"
    env = {"STEPS": 1000, "MODE": "train", "DEBUG": True, "API_KEY": SECRET}
    asked = shell(script, 1, env=env, memory="200 MB", raw_sockets=True)
    control, testbed = bench.control, bench.testbed(ml=asked)
    control.apply(testbed)

    def run(script):
        result = control.exec(testbed, "ml", ["sh", "-c", script])
        assert result.exit_code == 0, result
        return result.stdout

    [log] = control.logs(testbed, "ml").values()
    assert log == "step 1000 of 10000 loss=0.10003 training true …"
    run("ping -c 1 127.0.0.1 && dd if=/dev/zero of=/dev/shm/batch bs=1M count=100")
    run("for n in 1 2 3; do (true &); done")
    init = psutil.Process(bench.container("ml").attrs["State"]["Pid"])
    eventually(lambda: [each.name() for each in init.children()] == ["sleep"])

    os.kill(init.children()[0].pid, signal.SIGSTOP)
    eventually(lambda: control.status(testbed).states == {"ml": "down"})


def test_an_image_with_its_own_init_keeps_it_as_process_1(bench):
    script = "echo $$; trap exit TERM; sleep 600 & wait"
    image = image_of("sledge-test-init", {"sbin/init": f"#!/bin/sh\n{script}\n"})
    asked = asking("container", 0.3, image=image, command="/sbin/init")
    testbed = bench.testbed(own=asked, plain=shell(script, init=False), usual=shell(script))
    bench.control.apply(testbed)
    first = {
        name for name in testbed.slices if [*bench.control.logs(testbed, name).values()] == ["1"]
    }
    assert first == {"own", "plain"}


def test_a_program_saves_its_state_when_destroyed_and_before_its_deadline(bench):
    control, saves = bench.control, shell(SAVES_ITS_STATE, once=True, retries=0, stop_timeout="20s")
    control.apply(bench.testbed(destroyed=saves, timed=saves))
    end = datetime.now(UTC) + timedelta(seconds=21)
    testbed = bench.testbed(destroyed=saves, timed=saves | {"end": end.isoformat()})
    control.apply(testbed)

    eventually((bench.results / "timed@default/state").exists)
    assert (
        datetime.fromtimestamp((bench.results / "timed@default/state").stat().st_mtime, UTC) < end
    )
    control.destroy(testbed)
    assert (bench.results / "destroyed@default/state").read_text() == "saved\n"
    for run in (found := control.runs(testbed)):
        assert (run.state, run.exit_code) == ("stopped", 0)
        assert [*control.logs(testbed, run.slice).values()] == ["saved"]
    assert len(found) == 2


def test_an_images_new_version_is_named_and_taken_only_when_asked(bench):
    def build(version):
        docker.engine().images.get(docker.busybox_image(f"ENV V={version}")).tag(bench.name)

    control = bench.control
    testbed = bench.testbed(web=shell("echo $V; " + IDLE, image=bench.name))
    try:
        build(1)
        control.apply(testbed)
        build(2)
        plan = control.apply(testbed)
        assert not plan.changes
        assert "web on a was started from an older version" in plan.warnings[0]
        assert f"older version of the image {bench.name}" in bench.findings(testbed)
        assert control.status(testbed).states == {"web": "running"}

        assert not control.apply(testbed, Policy(restart=frozenset({"web"}))).warnings
        assert ([*control.logs(testbed, "web").values()], bench.findings(testbed)) == (["2"], "")
    finally:
        control.destroy(testbed)
        docker.engine().images.remove(bench.name)


def test_a_tenants_runs_keep_their_exit_codes_logs_and_results(bench, tmp_path):
    image = docker.busybox_image()
    script = "mkdir -pm 700 /results/own; echo try >> /results/own/tries; echo no data; exit 3"
    presets = {
        "job": {"image": image, "command": ["sh", "-c", script], "once": True, "retries": 1},
        "web": {"image": image, "command": ["sh", "-c", "echo no port; exit 4"]},
    }
    node = {"cluster": "d1", "host": "lab", "cores": 2, "reserved_cores": 0}
    keys = {
        "name": bench.name,
        "ssh": {"config": bench.sshd.config},
        "nodes": {"a": node | {"python": sys.executable, "workdir": bench.workdir}},
        "container": {"presets": presets},
        "tenants": {"alpha": {"presets": [*presets]}},
        "keep_results": "1h",
    }
    lab = Served(tmp_path / "served.yaml", None).start(keys, sample=0.25)
    try:
        alpha = Client(lab.url, lab.alpha.token)
        for _ in range(2):
            alpha.request("ml", asking("container", 0.5, preset="job"))
            assert lab.alpha.sees("ml", "crashed")["exit_code"] == 3
            assert lab.nobody.get("/healthz")["status"] == "ok"
            alpha.end("ml")
        first, second = alpha.runs()
        assert [(r.state, r.exit_code, r.tries) for r in (first, second)] == [("crashed", 3, 2)] * 2
        assert (
            [*alpha.logs("ml").values()]
            == [*alpha.logs("ml", run=first.id).values()]
            == ["no data"]
        )
        for path in ("results", f"results?run={first.id}"):
            archive = BytesIO(lab.alpha.call("GET", f"slices/ml/{path}", 200).content)
            with tarfile.open(fileobj=archive) as tar:
                assert tar.extractfile("a/own/tries").read() == b"try\ntry\n"

        assert lab.beta.get("runs")["runs"] == []
        for method, path in [("GET", "logs"), ("GET", "results"), ("DELETE", "results")]:
            lab.beta.call(method, f"slices/ml/{path}?run={first.id}", 404)
        assert alpha.delete_results("ml", run=first.id) == ["a"]
        assert [run.id for run in alpha.runs()] == [second.id]
        lab.edit(keep_results="1s")
        lab.operator.call("DELETE", "slices/none/results", 404)  # which has the hosts surveyed

        alpha.request("web", asking("container", 0.5, preset="web"))
        eventually(lambda: alpha.slice("web").exit_code == 4)
        assert all([*alpha.logs("web").values()] == ["no port"] for _ in range(5))
        eventually(lambda: not alpha.runs("ml"))
        assert [each.name for each in bench.results.iterdir()] == ["web@alpha"]
        alpha.end("web")
    finally:
        lab.stop()
