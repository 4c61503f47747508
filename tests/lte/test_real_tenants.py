"""Three tenants in a cell of the real SCOPE. docs/reference/lte.md says how to run these."""

import os
import signal
import statistics
import time
from datetime import UTC, datetime, timedelta

import psutil
import pytest
import yaml

from sledge.replay import read_run
from tests.lte.lab import VIRTUAL, downlink
from tests.lte.real import PATIENCE, UES, apply, attaches, flood, goodput, request
from tests.release.server import serving
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.rigs.leftovers import is_running
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.radio, pytest.mark.timeout(3600)]

SHARES = {"a": 24, "b": 12, "c": 12}


@pytest.fixture
def host(real):
    with real("SLEDGE_TEST_SCOPE") as host:
        yield host


def fractions(amounts):
    return {name: amount / sum(amounts.values()) for name, amount in amounts.items()}


def pid_of(host, part):
    return next((pid for unit, pid in host.pids().items() if unit.startswith(part)), None)


def disturb_slice_a(host, resize):
    """Check the shares. Then flood, resize, withdraw and admit a, while b and c keep theirs."""
    before, pids = goodput(host, *UES), host.pids()
    assert fractions(before) == pytest.approx(fractions(SHARES), rel=0.1)

    def others_are_undisturbed(*measured):
        now = goodput(host, *measured)
        assert (now["b"], now["c"]) == pytest.approx((before["b"], before["c"]), rel=0.05)
        return now

    with flood(host, "ue1"):
        others_are_undisturbed(*UES)
    resize(12)
    assert others_are_undisturbed(*UES)["a"] == pytest.approx(before["a"] / 2, rel=0.1)
    resize(0)
    others_are_undisturbed("b", "c")
    resize(24)
    assert others_are_undisturbed(*UES)["a"] == pytest.approx(before["a"], rel=0.05)

    assert attaches(host) == {"a": 2, "b": 1, "c": 1}
    restarted = {unit for unit, pid in host.pids().items() if pids[unit] != pid}
    assert restarted == {"ue-ue1", "download-ue1"}


def test_each_slice_gets_its_share_whatever_happens_to_another(host):
    apply(host, **SHARES)
    disturb_slice_a(host, lambda a: apply(host, **({"a": a} if a else {}), b=12, c=12))

    testbed = host.testbed({name: request(name, size) for name, size in SHARES.items()}, VIRTUAL)
    assert set(sledge("status", testbed.path, "--json").json["slices"]["b"]) >= {"ue", "download"}
    reported = []
    for _ in range(10):  # one for each of SCOPE's periods
        reported.append(downlink(host.control, testbed, "b"))
        time.sleep(1)
    # The metric is of the MAC layer, so it includes some headers and padding.
    assert statistics.mean(reported) == pytest.approx(goodput(host, "b")["b"], rel=0.1)


def test_the_shipped_scenario_plots_a_slice_that_shrinks_while_another_grows(host, tmp_path):
    keys = yaml.safe_load(host.testbed({}, VIRTUAL).path.read_text())
    shipped = yaml.load((PROJECT / "scenarios/virtual-cell.yaml").read_text(), yaml.BaseLoader)
    keys["lte"]["subscribers"] = shipped["lte"]["subscribers"]
    keys["nodes"] = {"edge1": keys["nodes"]["edge1"] | {"memory": "7.5 GB"}}
    testbed, out = write_testbed(tmp_path / "here.yaml", **keys), tmp_path / "run"
    scenario = PROJECT / "scenarios/shared-cell.yaml"
    sledge("replay", scenario, "--testbed", testbed, "--out", out, timeout=2 * PATIENCE)
    print(f"The run is in {out}")

    run, metric = read_run(out), "sledge_ue_throughput_bytes_per_second"
    recorded = run.samples({metric})

    def phases(ue):
        rates = recorded.total(metric, subscriber=ue, direction="downlink", time="radio")
        spans = ([at for at in recorded.times if 15 < at - start < 39] for start in (0, 40, 80))
        means = [statistics.mean(rates.get(at, 0) for at in span) * 8e-6 for span in spans]
        print(ue, *(f"{mean:.2f}" for mean in means), "Mbit/s")
        return means

    ue6, ue2, ue7 = map(phases, ["ue6", "ue2", "ue7"])
    per_block = ue6[0] / 42
    assert ue6 == pytest.approx([per_block * blocks for blocks in (42, 24, 0)], rel=0.1)
    assert ue2 == pytest.approx([per_block * blocks for blocks in (3, 21, 42)], rel=0.1)
    assert ue7 == pytest.approx([ue7[0]] * 3, rel=0.05)
    assert run.timeline[0].late == 0
    page = (out / "report.html").read_text()
    for words in ("ls1: downlink (Mbit/s) in radio time", "ls2: RBs", "ue6", "ue2", "ue7"):
        assert words in page


def test_with_no_controller_one_slice_loses_its_rbs_and_the_last_stops_the_cell(host):
    apply(host, a=24, b=24)
    before, pids = goodput(host, "a", "b"), host.pids()
    enb = pid_of(host, "enb")
    first = datetime.now(UTC) + timedelta(seconds=30)
    last = first + timedelta(seconds=120)
    slices = {n: request(n, 24) | {"end": end} for n, end in (("a", first), ("b", last))}
    sledge("apply", host.testbed(slices, VIRTUAL).path, timeout=PATIENCE)
    assert host.pids() == pids

    def groups_granted():
        files = host.workdir.rglob("slice_allocation_mask_tenant_*.txt")
        return sum(file.read_text().count("1") for file in files)

    def lateness(done, end):
        eventually(done, PATIENCE)
        late = (datetime.now(UTC) - end).total_seconds()
        print(f"{late:.1f} s after the deadline")
        return late

    granted = groups_granted()
    assert lateness(lambda: groups_granted() == granted // 2, first) >= 0
    assert goodput(host, "b")["b"] == pytest.approx(before["b"], rel=0.05)
    assert (pid_of(host, "enb"), attaches(host)["b"]) == (enb, 1)
    assert not pid_of(host, "ue-ue1")

    programs = [psutil.Process(pid) for pid in host.pids().values()]
    assert lateness(lambda: not any(map(is_running, programs)), last) >= 0
    eventually(lambda: not host.pids())


class Tenants:
    """Three tenants of one `serve`, each with one slice of its own name."""

    def __init__(self, host, server, tokens):
        self.host, self.server, self.tokens = host, server, tokens

    def get(self, name, path):
        time.sleep(0.5)  # polling any faster would take CPU from the cell
        return self.server.call("GET", f"/api/v1/{path}", self.tokens[name])

    def restarts(self, name):
        return [each["event"] for each in self.get(name, "events")["events"]].count("restarted")

    def resize(self, blocks, name="a"):
        method, body = ("PUT", request(name, blocks)) if blocks else ("DELETE", None)
        with self.server.open(method, f"/api/v1/slices/{name}", self.tokens[name], body) as answer:
            assert answer.status < 300, answer.read()
        if blocks:
            eventually(lambda: self.get(name, f"slices/{name}")["state"] == "running", PATIENCE)
        else:
            eventually(lambda: not pid_of(self.host, f"ue-{UES[name]}"), PATIENCE)


@pytest.fixture
def tenants(host):
    keys = yaml.safe_load(host.testbed({}, VIRTUAL).path.read_text())
    keys["tenants"] = {name: {"subscribers": [ue]} for name, ue in UES.items()}
    testbed = write_testbed(host.folder / "served.yaml", **keys)
    tokens = {name: sledge("token", "create", testbed, name).out.strip() for name in UES}
    with serving(testbed, mock=None) as server:
        tenants = Tenants(host, server, tokens)
        for name in ("b", "c", "a"):
            tenants.resize(SHARES[name], name)
        yield tenants


def test_requests_through_serve_disturb_no_other_tenant(host, tenants):
    disturb_slice_a(host, tenants.resize)


def test_serve_repairs_a_killed_enb_and_a_hung_one_with_every_ue_back(host, tenants):
    for count, fault in enumerate([signal.SIGKILL, signal.SIGSTOP], 1):
        old, began = host.pids(), time.monotonic()
        os.kill(pid_of(host, "enb"), fault)
        eventually(lambda: not pid_of(host, "download-ue1"), 60)  # which a repair stops first
        noticed = time.monotonic() - began
        eventually(lambda n=count: tenants.restarts("b") == n, PATIENCE)
        back = time.monotonic() - began
        print(f"{fault.name}: repair began after {noticed:.0f} s, and ended after {back:.0f} s")

        assert host.pids().keys() == old.keys()
        assert not host.pids().items() & old.items()
        assert attaches(host) == {"a": 1, "b": 1, "c": 1}
        rates = goodput(host, *UES, seconds=2)
        assert fractions(rates) == pytest.approx(fractions(SHARES), rel=0.1)
        assert all(tenants.get(name, f"slices/{name}")["state"] == "running" for name in UES)
