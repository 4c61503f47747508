"""Over a real sshd, with executables that behave as the real programs do."""

import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest
import yaml
import zmq

from sledge.control import ApplyError, Policy
from sledge.errors import HostError
from sledge.services.lte.masks import mask_file
from tests.lte.host import host_with
from tests.lte.lab import VIRTUAL, X310, actions, ask, downlink, findings, readings
from tests.rigs.waiting import eventually
from tests.server.rig import Served

STAND_INS = Path(__file__).parent / "stand_ins"
FAULTS = {
    "srslte": "It is not SCOPE.*accept_unenforced_shares: true",
    "no sctp": "Could not create SCTP socket.*modprobe sctp",
    "no tun": "Error initializing SP-GW.*NET_ADMIN",
    "no radio": "Error initializing radio.*Is the X310 at 192.0.2.10 powered and free",
    "no reference": "Could not lock reference.*10 MHz and PPS cables",
    "no real time": "srsLTE crashed.*real-time priority",
    "no s1": "Failed to initiate S1.*firewall",
    "wrong plmn": "S1 Setup Failure.*The EPC refused it",
    "srsran": "unrecognised option.*accept_unenforced_shares",
}


@pytest.fixture
def host(request, tmp_path, name, netns):
    programs = shutil.copytree(STAND_INS, tmp_path / "sshd" / "srs programs")
    for path in Path(zmq.__file__).parents[1].glob("*zmq*"):
        (programs / path.name).symlink_to(path)
    login = getattr(request, "param", None)
    environment = {"PYTHONPATH": programs, "PATH": f"{programs}:{os.environ['PATH']}:/usr/sbin"}
    with host_with(programs, environment, tmp_path, name, netns, login) as host:
        yield host


def await_downlink(host, testbed, name, blocks):
    eventually(lambda: downlink(host.control, testbed, name) == pytest.approx(blocks * 0.68))


def assert_nothing_runs(host):
    assert host.pids() == {}
    assert host.run("ip", "-brief", "link").split()[0::4] == ["lo"]


@pytest.mark.parametrize("host", [None, "sudo"], indirect=True, ids=["root", "sudo"])
def test_a_cell_starts_is_resliced_in_place_and_stops(host):
    had_scope = Path("/root/radio_code").exists()
    wide = host.testbed({"a": ask(42, "ue1")})
    host.control.apply(wide)
    await_downlink(host, wide, "a", 42)
    pids = host.pids()

    shared = host.testbed({"a": ask(24, "ue1"), "b": ask(24, "ue2")})
    assert actions(host.control.apply(shared)) == {"masks": "update"}
    await_downlink(host, shared, "a", 24)
    await_downlink(host, shared, "b", 24)
    assert host.pids() == pids
    assert host.control.status(shared).healthy
    assert Path("/root/radio_code").exists() == had_scope

    host.control.destroy(shared)
    assert_nothing_runs(host)
    assert not any(Path(f"/proc/{pid}/cwd").exists() for pid in pids.values())


def test_two_cells_share_a_machine(host):
    testbed = host.testbed(
        {"a": ask(42, "ue1"), "b": ask(12, "ue2")}, X310, {**X310, "address": "192.0.2.11"}
    )
    host.control.apply(testbed)
    assert len(host.pids()) == 4
    logs = [path.read_text() for path in host.workdir.glob("*/edge1/units/epc-*/log")]
    assert len({re.search(r"Seed: \d+", log)[0] for log in logs}) == 2
    await_downlink(host, testbed, "a", 42)
    await_downlink(host, testbed, "b", 12)


def test_a_failed_start_says_why_and_leaves_nothing(host, subtests):
    for fault, cause in FAULTS.items():
        with subtests.test(fault):
            with pytest.raises(ApplyError, match=cause):
                host.control.apply(host.testbed({"a": ask(24)}, environment={"FAULT": fault}))
            assert_nothing_runs(host)


def test_a_radio_that_fails_rolls_the_run_back(host):
    before = host.testbed({"a": ask(42, "ue1")})
    host.control.apply(before)
    with pytest.raises(ApplyError, match="changes were undone"):
        host.control.apply(host.testbed({"a": ask(24, "ue1")}, environment={"FAULT": "no radio"}))
    await_downlink(host, before, "a", 42)
    assert not host.control.plan(before).changes


def test_a_restart_probes_the_radio_again(host):
    testbed = host.testbed({"a": ask(24)})
    host.control.apply(testbed)
    probe = host.sshd.folder / "srs programs/uhd_usrp_probe"
    probe.write_text(probe.read_text().replace("UBX UBX", "WBX UBX"))  # another daughterboard
    with pytest.raises(ApplyError, match="2680 to 2690 MHz: its WBX TX covers 25 to 2200 MHz"):
        host.control.apply(testbed, Policy(restart=frozenset({"a"})))
    assert not any(name.startswith("enb") for name in host.pids())


@pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed")
def test_serve_starts_other_slices_during_a_slow_probe_and_then_no_cell_out_of_range(host):
    probe, hold = host.sshd.folder / "srs programs/uhd_usrp_probe", host.sshd.folder / "hold"
    slow = f"while [ -e '{hold}' ]; do sleep 0.05; done\naddress="
    probe.write_text(probe.read_text().replace("address=", slow))
    hold.touch()
    cache = {"service": "cache", "demand": {"d1": "10 MB"}, "origin": "http://127.0.0.1:9"}
    host.testbed(environment={"BOARDS": "WBX"})
    keys = yaml.safe_load((host.folder / "testbed.yaml").read_text())
    keys["nodes"]["edge1"]["storage"] = "1 GB"
    served = Served(host.folder / "served.yaml", None).start(keys | {"slices": {}})
    try:
        served.edit(slices={"a": ask(24), "media": cache})
        enb = eventually(lambda: host.pids().get("enb-192.0.2.10"))
        served.operator.sees("media", "running")
        assert host.pids()["enb-192.0.2.10"] == enb
        hold.unlink()
        eventually(lambda: "its WBX TX covers" in str(served.operator.get("slices")))
    finally:
        hold.unlink(missing_ok=True)
        served.stop()


def test_a_stock_binary_is_told_from_scopes_before_it_starts(host):
    binary = host.sshd.folder / "stock"
    binary.write_bytes(Path(shutil.which("true")).read_bytes() + b"enb_files.rb_config")
    binary.chmod(0o755)
    with pytest.raises(HostError, match=r"(?s)stock is srsran.*accept_unenforced_shares: true"):
        host.control.apply(host.testbed({"a": ask(24)}, srsenb=binary))
    assert_nothing_runs(host)


def test_an_enb_killed_by_an_empty_mask_is_repaired(host):
    testbed = host.testbed({"a": ask(24, "ue1")})
    host.control.apply(testbed)
    host.file(f"units/masks-*/{mask_file(5)}").write_text("")
    eventually(lambda: f"signal {signal.SIGSEGV:d}" in findings(host.control.status(testbed)))
    plan = host.control.apply(testbed)
    assert actions(plan) == {"masks": "update", "epc": "restart", "enb": "restart"}
    await_downlink(host, testbed, "a", 24)


def test_a_ue_left_in_another_tenants_slice_is_reported_and_moved_on_request(host):
    before = host.testbed({"a": ask(24, "ue1"), "b": ask(12)})
    host.control.apply(before)
    await_downlink(host, before, "a", 24)

    moved = host.testbed({"a": ask(24), "b": ask(12, "ue1")})
    assert actions(host.control.apply(moved)) == {"masks": "update"}
    assert "The move of ue1 to b is pending" in findings(host.control.status(moved))
    assert not host.control.apply(moved).changes
    plan = host.control.apply(moved, Policy(restart=frozenset({"b"})))
    assert actions(plan) == {"epc": "restart", "enb": "restart"}
    await_downlink(host, moved, "b", 12)


def test_sequence_numbers_outlive_a_cell_and_its_keys_do_not(host):
    testbed = host.testbed({"a": ask(24, "ue1")})
    for attaches in (1, 2):
        host.control.apply(testbed)
        await_downlink(host, testbed, "a", 24)
        assert host.file("units/epc-*/user_db.csv").stat().st_mode & 0o777 == 0o600
        host.control.destroy(testbed)
        files = (path for path in host.workdir.rglob("*") if path.is_file())
        [kept] = (path for path in files if path.name != "machine.json")
        assert kept.read_text().split()[:2] == ["001010000000001", f"{33 * attaches:012x}"]


def test_software_ues_come_and_go_through_the_broker_each_in_its_own_namespace(host):
    both = host.testbed({"a": ask(24, "ue1", traffic="download"), "b": ask(12, "ue2")}, VIRTUAL)
    a, b = (each.remarks for each in host.control.apply(both).slices.values())
    namespaces = [remarks["ue"].split()[3] for remarks in (a, b)]
    for namespace in namespaces:
        eventually(lambda name=namespace: "default dev lte" in host.run("ip", "-n", name, "route"))
    fetch = "import sys, urllib.request as r; o = r.build_opener(r.ProxyHandler({}))"
    fetch += "; print(len(o.open(sys.argv[1]).read(10**6)))"
    assert host.run(sys.executable, "-c", fetch, a["download"]) == "1000000\n"

    pids, alone = host.pids(), host.testbed({"b": ask(12, "ue2")}, VIRTUAL)
    host.control.apply(alone)
    assert host.pids().items() < pids.items()
    assert [name in host.run("ip", "netns") for name in namespaces] == [False, True]

    def radio_seconds():
        now = readings(host.control.sample(alone, "edge1").units)
        return next(value for key, value in now.items() if "radio_seconds" in key[0])

    before = radio_seconds()
    eventually(lambda: radio_seconds() > before + 0.002)
    host.control.destroy(alone)
    assert namespaces[1] not in host.run("ip", "netns")


def test_an_idle_enb_and_epc_that_hang_are_found(host):
    testbed = host.testbed({"a": ask(24)})
    host.control.apply(testbed)
    assert host.control.status(testbed).healthy
    for part in ("enb", "epc"):
        (host.file(f"units/{part}-*") / "hang").touch()
    found = findings(host.control.status(testbed))
    assert "srsenb hangs" in found
    assert "srsepc hangs" in found


@pytest.mark.skipif(not shutil.which("iptables"), reason="iptables is not installed")
def test_nat_needs_forwarding_and_cleans_up_after_itself(host):
    def rules():
        return [line for line in host.run("iptables-save").splitlines() if line.startswith("-A")]

    testbed = host.testbed({"a": ask(24)}, nat=True)
    host.run("sysctl", "-w", "net.ipv4.ip_forward=0")
    with pytest.raises(HostError, match="ip_forward=1"):
        host.control.apply(testbed)
    host.run("sysctl", "-w", "net.ipv4.ip_forward=1")
    host.control.apply(testbed)
    assert any("MASQUERADE" in rule for rule in rules())
    host.control.destroy(testbed)
    assert rules() == []
