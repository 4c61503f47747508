"""The real OCUDU and Open5GS. docs/reference/benchmarks.md says how to run these."""

import os
import re
import signal
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from sledge.replay import read_run
from tests.lte.lab import SUBSCRIBERS
from tests.lte.real import FLOOD, PATIENCE
from tests.lte.test_real_tenants import fractions
from tests.nr.real import UES, apply, attaches, goodput, real_host, request
from tests.release.server import serving
from tests.rigs.cli import PROJECT, sledge
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.radio, pytest.mark.timeout(3600)]

SHARES = {"a": 26, "b": 13, "c": 5}


@pytest.fixture
def host(tmp_path, name, netns, cache):
    if not (programs := os.environ.get("SLEDGE_TEST_NR")):
        pytest.skip("SLEDGE_TEST_NR does not name a folder with the real programs")
    with real_host(programs, cache.mkdir("fft-plans"), tmp_path, name, netns) as host:
        yield host


def address_of(host, name):
    log = host.file(f"units/ue-{UES[name]}/log").read_text()
    return re.search(r"Establishment successful. IP: (\S+)", log)[1]


@contextmanager
def flood(host, name):
    command = ["nsenter", f"--net=/run/netns/{host.netns}", sys.executable, "-c", FLOOD]
    with subprocess.Popen([*command, address_of(host, name)]) as process:
        try:
            yield
            assert process.poll() is None
        finally:
            process.kill()


def test_each_slice_gets_its_share_whatever_happens_to_another(host):
    apply(host, SHARES)
    before, pids = goodput(host, *SHARES), host.pids()
    assert fractions(before) == pytest.approx(fractions(SHARES), rel=0.15)
    others = {"b": 13, "c": 5}

    def others_are_undisturbed(*more):
        now = goodput(host, *more, *others)
        assert (now["b"], now["c"]) == pytest.approx((before["b"], before["c"]), rel=0.1)
        return now

    with flood(host, "a"):
        others_are_undisturbed("a")
    apply(host, others | {"a": 13})
    assert others_are_undisturbed("a")["a"] == pytest.approx(before["b"], rel=0.15)
    apply(host, others)
    assert "Deregistering IMSI 001010000000001" in host.file("units/agent-*/log").read_text()
    others_are_undisturbed()
    assert apply(host, SHARES)["slices"]["a"]["s_nssai"] == "1-000004"
    assert others_are_undisturbed("a")["a"] == pytest.approx(before["a"], rel=0.15)
    sims = SUBSCRIBERS | {"ue4": SUBSCRIBERS["ue1"] | {"imsi": "001010000000004"}}
    apply(host, others | {"d": 26}, subscribers=sims)
    assert others_are_undisturbed("d")["d"] == pytest.approx(before["a"], rel=0.15)

    assert attaches(host) == {"a": 2, "b": 1, "c": 1, "d": 1}
    changed = {unit for unit, pid in host.pids().items() if pids.get(unit) != pid}
    assert changed == {"ue-ue4", "download-ue4"}
    status = sledge("status", host.folder / "testbed.yaml", "--json").json
    assert {each["state"] for each in status["slices"].values()} == {"running"}


def test_the_uplink_is_shared_too_and_a_deadline_needs_no_controller(host):
    slices = {name: request(name, SHARES[name], "upload") for name in "ab"}
    apply(host, slices)
    before, gnb = goodput(host, "a", "b", traffic="upload"), host.pid("gnb")
    assert fractions(before) == pytest.approx(fractions({"a": 26, "b": 13}), rel=0.15)

    end = datetime.now(UTC) + timedelta(seconds=30)
    apply(host, slices | {"a": slices["a"] | {"end": end}})
    log = host.file("units/agent-*/log")
    eventually(lambda: "in force: b 25%." in log.read_text(), PATIENCE)
    print(f"In force {(datetime.now(UTC) - end).total_seconds():.1f} s after the deadline")
    assert datetime.now(UTC) >= end
    eventually(lambda: not host.pid("ue-ue1"))
    assert goodput(host, "b", traffic="upload")["b"] == pytest.approx(before["b"], rel=0.1)
    assert (host.pid("gnb"), attaches(host)["b"]) == (gnb, 1)


def test_serve_repairs_a_killed_gnb_and_a_killed_amf(host):
    shares = {"a": 26, "b": 13}
    tenants = {name: {"subscribers": [UES[name]]} for name in shares}
    testbed = host.testbed(tenants=tenants).path
    tokens = {name: sledge("token", "create", testbed, name).out.strip() for name in shares}
    with serving(testbed, mock=None) as server:

        def get(name, path):
            time.sleep(1)  # polling any faster would take CPU from the cell
            return server.call("GET", f"/api/v1/{path}", tokens[name])

        def all_run():
            return all(get(name, f"slices/{name}")["state"] == "running" for name in shares)

        for name, blocks in shares.items():
            body = request(name, blocks)
            with server.open("PUT", f"/api/v1/slices/{name}", tokens[name], body) as answer:
                assert answer.status < 300, answer.read()
        eventually(all_run, PATIENCE)
        for part in ("gnb", "amf"):
            old, began = host.pids(), time.monotonic()
            os.kill(host.pid(part), signal.SIGKILL)
            eventually(lambda: not host.pid("download-ue1"), PATIENCE)  # a repair stops it first
            eventually(lambda old=old: host.pids().keys() == old.keys() and all_run(), PATIENCE)
            print(f"The killed {part} was repaired after {time.monotonic() - began:.0f} s")
            assert not host.pids().items() & old.items()
            assert fractions(goodput(host, *shares)) == pytest.approx(fractions(shares), rel=0.15)


def test_the_shipped_scenario_plots_a_slice_that_shrinks_while_another_grows(host, tmp_path):
    shipped = yaml.load((PROJECT / "scenarios/nr-cell.yaml").read_text(), yaml.BaseLoader)
    testbed, out = host.testbed(subscribers=shipped["subscribers"]).path, tmp_path / "run"
    scenario = PROJECT / "scenarios/nr-slices.yaml"
    sledge("replay", scenario, "--testbed", testbed, "--out", out, timeout=2 * PATIENCE)
    print(f"The run is in {out}")

    metric = "sledge_ue_throughput_bytes_per_second"
    recorded = read_run(out).samples({metric})

    def phases(ue):
        rates = recorded.total(metric, subscriber=ue, direction="downlink", time="radio")
        spans = ([at for at in recorded.times if 40 < at - start < 59] for start in (0, 60, 120))
        means = [statistics.mean(rates.get(at, 0) for at in span) * 8e-6 for span in spans]
        print(ue, *(f"{mean:.2f}" for mean in means), "Mbit/s")
        return means

    ue6, ue2, ue7 = map(phases, ["ue6", "ue2", "ue7"])
    per_block = ue6[0] / 36
    assert ue6 == pytest.approx([per_block * blocks for blocks in (36, 24, 0)], rel=0.15)
    assert ue2 == pytest.approx([per_block * blocks for blocks in (4, 16, 36)], rel=0.15)
    assert ue7 == pytest.approx([ue7[0]] * 3, rel=0.1)
    assert "ns1: downlink (Mbit/s) in radio time" in (out / "report.html").read_text()
