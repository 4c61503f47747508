"""Our flowgraph and real TAP devices behind a real sshd, with stand-ins for GNU Radio and UHD."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from sledge import Controller
from sledge.control import ApplyError
from tests.rigs.sshd import GUEST_ID, Sshd
from tests.rigs.waiting import eventually
from tests.wifi.labs import actions, behind, ends, figures, findings, flood, link, n210, ping

X310 = {"model": "x310", "address": "192.0.2.2", "roles": ["wifi"]}
SHORT_VIDEO = {"bitrates": ["100 kbit/s", "250 kbit/s"], "segment": 0.4, "length": 1.2}


class Bench:
    """One machine with two radios for its node, and two for its clients."""

    def __init__(self, sshd, netns, name, control):
        self.sshd, self.netns, self.name, self.control = sshd, netns, name, control
        self.modules = sshd.folder / "stand ins"
        shutil.copytree(Path(__file__).parent / "stand_ins", self.modules)
        self.radios = sshd.folder / "radios"
        self.radios.mkdir()
        self.board = "SBX"
        for number in (1, 101, 102):
            self.plug(number)
        self.plug(2, type="x300")

    def plug(self, number, **hardware):
        (self.radios / f"192.0.2.{number}").write_text(json.dumps({"type": "usrp2", **hardware}))

    def testbed(self, slices, radios=None, client_radios=None, **wifi):
        environment = {"PYTHONPATH": self.modules, "STAND_IN_RADIOS": self.radios}
        environment |= {"PATH": f"{self.modules}:{os.defpath}:/usr/sbin", "BOARDS": self.board}
        return behind(
            self.sshd,
            self.name,
            slices,
            radios or [n210(1)],
            client_radios or [n210(101), n210(102)],
            node={"collateral": {"wifi": {"cores": 0.1, "idle_cores": 0.1}}},
            **{"interpreter": sys.executable, "environment": environment, **wifi},
        )

    def programs(self):
        """The transceivers and players that run now."""
        return [
            process
            for process in psutil.process_iter(["cwd", "cmdline", "name"])
            if (process.info["cwd"] or "").startswith(str(self.sshd.home))
            and process.info["name"] != "sudo"
            and any(word.startswith("programs.") for word in process.info["cmdline"])
        ]

    def leftovers(self):
        links = json.loads(subprocess.check_output(["ip", "-n", self.netns, "-json", "link"]))
        devices = [each["ifname"] for each in links if "sledge" in each["ifname"]]
        return [*self.programs(), *devices, *Path("/run/netns").glob(f"sledge-{self.name}-*")]


@pytest.fixture
def bench(request, tmp_path, netns, name):
    login = getattr(request, "param", None)
    with Sshd(tmp_path / "sshd", netns=netns, login=login) as sshd, Controller() as control:
        bench = Bench(sshd, netns, name, control)
        yield bench
        control.destroy(bench.testbed({}))


def crosses(testbed, plan, slice_name, size=56):
    return " 1 received" in ping(testbed, plan, slice_name, "-c1", "-w9", "-i3", f"-s{size}")


def test_links_start_carry_pings_are_resliced_and_leave_nothing(bench):
    control, radios = bench.control, [n210(1), X310]
    testbed = bench.testbed({"a": link(), "b": link()}, radios)
    plan = control.apply(testbed)
    assert crosses(testbed, plan, "a")
    assert crosses(testbed, plan, "b", size=4000)
    # A client reaches its node's other addresses too, where containers' ports are.
    subprocess.run(
        ["ip", "-n", bench.netns, "address", "add", "192.0.2.99", "dev", "lo"], check=True
    )
    client = ["ip", "netns", "exec", f"sledge-{bench.name}-viewer1"]
    subprocess.run([*client, "ping", "-qc1", "-w9", "192.0.2.99"], check=True)
    assert [process.cpu_affinity()[0] for process in bench.programs()] == [1] * 4
    eventually(lambda: figures(control, testbed, "b")["link_bytes_total uplink"] > 4000)
    assert figures(control, testbed, "a")["link_bytes_total uplink"] < 4000
    assert not control.apply(testbed).changes

    before = set(bench.programs())
    testbed = bench.testbed({"b": link(), "c": link()}, radios)
    assert ends(control.apply(testbed)) == {"b": ("6", "viewer2"), "c": ("1", "viewer1")}
    assert len(before & set(bench.programs())) == 2

    control.destroy(testbed)
    assert not bench.leftovers()


def test_the_usrp_is_set_as_the_file_says(bench):
    bench.plug(1, reference=True)
    radios = [n210(1, clock="external")]
    keys = {"channels": [11], "sample_rate": "20 MHz", "tx_gain": 0.3, "encoding": "QAM16_1_2"}
    testbed = bench.testbed({"a": link()}, radios, **keys)
    bench.control.apply(testbed)
    log = bench.control.logs(testbed, "a")["edge", "wifi-a-ch11"]
    blocks = {name: json.loads(text) for name, text in re.findall(r"Usrp(\w+) (.*)", log)}
    tuning = {"rate": 20e6, "frequency": 2462e6, "oscillator": 2473e6}
    assert blocks == {
        "Source": {**tuning, "gain": 0.75, "clock": "external", "time": "external"},
        "Sink": {**tuning, "gain": 0.3},
    }
    assert "MAPPER: encoding: 4" in log


def test_a_link_outlives_new_macs_such_as_udev_gives(bench):
    testbed = bench.testbed({"a": link()})
    plan = bench.control.apply(testbed)
    for number, namespace in enumerate([bench.netns, f"sledge-{bench.name}-viewer1"]):
        ip = ["ip", "-n", namespace, "link"]
        [device] = re.findall(r"sledge-\w+", subprocess.check_output(ip, text=True))
        subprocess.run([*ip, "set", device, "address", f"06:00:00:00:00:0{number}"], check=True)
    assert " 1 received" in ping(testbed, plan, "a", "-c1", "-w9", "-i0.5")


def test_a_flooded_link_is_shaped_and_still_healthy(bench):
    control, testbed = bench.control, bench.testbed({"a": link()}, rate="100 kbit/s")
    plan = control.apply(testbed)
    with flood(bench.netns, plan, "a", 1400):
        eventually(lambda: figures(control, testbed, "a")["link_bytes_total downlink"] > 8000)
        assert control.status(testbed).states["a"] == "running"
        rate = 8 * figures(control, testbed, "a")["link_throughput_bytes_per_second downlink"]
    assert rate < 150_000


def test_a_dead_block_thread_is_reported_and_repaired(bench):
    testbed = bench.testbed({"a": link()})
    bench.control.apply(testbed)
    bench.plug(101, fault="EnvironmentError: IOError: send timed out")
    status = bench.control.status(testbed)
    assert all(unit.running for unit in status.units)
    assert status.states["a"] == "down"

    bench.plug(101)
    plan = bench.control.apply(testbed)
    [client] = [change for change in plan.changes if change.node == "viewer1"]
    assert "A thread of the flowgraph has died" in client.why
    assert crosses(testbed, plan, "a")


def test_a_missing_radio_rolls_the_run_back(bench):
    working = bench.testbed({"a": link(client="viewer1")})
    bench.control.apply(working)
    (bench.radios / "192.0.2.102").unlink()
    with pytest.raises(ApplyError, match=r"viewer2.*Is the N210 at 192\.0\.2\.102 powered"):
        bench.control.apply(bench.testbed({"b": link(client="viewer2")}))
    status = bench.control.status(working)
    assert (status.states, findings(status)) == ({"a": "running"}, "")
    assert len(bench.programs()) == 2


def test_a_radio_that_cannot_reach_the_channel_never_transmits(bench):
    with pytest.raises(ApplyError, match="channel 36, 5175 to 5185 MHz: its SBX TX covers 400 to"):
        bench.control.apply(bench.testbed({"a": link()}, channels=[36]))
    bench.board = "UBX"  # a probe shows no gap within a range, so the tuning is read back too
    with pytest.raises(ApplyError, match="cannot take a frequency of 5180 MHz: it chose 4400"):
        bench.control.apply(bench.testbed({"a": link()}, channels=[36]))
    assert not bench.leftovers()


def test_a_radio_without_its_reference_is_refused(bench):
    testbed = bench.testbed({"a": link()}, [n210(1, clock="external")])
    with pytest.raises(ApplyError, match="Check the 10 MHz cable"):
        bench.control.apply(testbed)


def test_doctor_names_the_missing_module_and_phy_folder_supplies_it(bench):
    elsewhere = bench.sshd.home / "blocs à part"
    elsewhere.mkdir()
    shutil.move(bench.modules / "wifi_phy_hier.py", elsewhere)
    virtual = [{"model": "virtual", "roles": ["wifi"]}]

    checks = bench.control.doctor(bench.testbed({}, virtual, virtual))
    failed = {(check.node, check.name): check for check in checks if not check.passed}
    for machine in ("edge", "viewer1"):
        assert "grcc" in failed[machine, "wifi_phy_hier"].remedy
        assert (machine, "gr-ieee802-11 and gr-foo") not in failed
        assert (machine, "traffic shaping") not in failed
        assert (machine, "GNU Radio 3.10") not in failed

    testbed = bench.testbed({"a": link()}, virtual, virtual, phy_folder="~/blocs à part")
    assert crosses(testbed, bench.control.apply(testbed), "a")


@pytest.mark.parametrize("bench", ["sudo"], indirect=True)
def test_a_login_with_sudo_streams_video_and_its_programs_give_root_up(bench):
    control = bench.control
    testbed = bench.testbed({"a": link(video=True)}, video=SHORT_VIDEO)
    control.apply(testbed)
    assert [tuple(process.uids()) for process in bench.programs()] == [(GUEST_ID,) * 3] * 3

    def plays_at(kilobits):
        seen = figures(control, testbed, "a")
        return seen.get("video_bitrate_bytes_per_second") == kilobits * 125

    eventually(lambda: plays_at(250))
    testbed = bench.testbed({"a": link(video=True)}, video=SHORT_VIDEO, rate="150 kbit/s")
    assert ("edge", "dash-a-ch1", "restart") not in actions(control.apply(testbed))
    eventually(lambda: figures(control, testbed, "a")["link_bytes_total downlink"] > 30_000)
    assert plays_at(100)

    [manifest] = bench.sshd.home.rglob("manifest.mpd")
    manifest.unlink()
    assert "nginx does not serve" in findings(control.status(testbed))

    control.destroy(testbed)
    assert not bench.leftovers()
