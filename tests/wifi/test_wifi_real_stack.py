"""The real GNU Radio, gr-ieee802-11 and UHD, with no radio. `-s` shows the measured figures."""

import re
import statistics
import subprocess
import time
from pathlib import Path

import pytest

from sledge import Controller
from sledge.control import ApplyError
from sledge.services import wifi
from tests.rigs.sshd import Sshd
from tests.wifi.labs import INTERPRETER, behind, figures, flood, link, n210, ping

pytestmark = pytest.mark.radio

VIRTUAL = [{"model": "virtual", "roles": ["wifi"]}]
BOTH_CORES = {"reserved_cores": 0}

# No USRP block can be made without a radio, so our calls are recorded and held to its signatures.
CHECK_UHD_CALLS = """
import re
from unittest import mock
from gnuradio import gr, uhd
from programs import radios, records

real = {"source": uhd.usrp_source, "sink": uhd.usrp_sink}
fake = {side: mock.Mock(spec=kind) for side, kind in real.items()}
for block in fake.values():
    block.get_samp_rate.return_value, block.get_center_freq.return_value = 10e6, 2412e6
    block.get_mboard_sensor.return_value = uhd.sensor_value_t("Ref", True, "locked", "unlocked")
uhd.usrp_source, uhd.usrp_sink = (mock.Mock(return_value=block) for block in fake.values())
gr.enable_realtime_scheduling = mock.Mock(spec=gr.enable_realtime_scheduling)
radios.open_usrp(
    records.Usrp("type=usrp2,addr=192.0.2.1", "external", 0.75, 0.75, 6e6),
    records.Phy(None, 2412e6, 10e6, "qpsk_1_2", 0, 0),
)
for side, made in zip(real, (uhd.usrp_source, uhd.usrp_sink)):
    for name, args, _ in [("__init__", *made.call_args), *fake[side].method_calls]:
        signatures = re.findall(name + r"\\(self: (.*)\\) ->", getattr(real[side], name).__doc__)
        taken = [re.findall(r", \\w+: (?:\\w+\\.)*(\\w+)", s)[: len(args)] for s in signatures]
        given = [type(arg).__name__ for arg in args]
        print(side, name, "fits" if given in taken else f"gives {given} but takes {taken}")
"""


@pytest.fixture
def lab(environment, tmp_path, netns, name):
    """A controller, and a maker of testbeds on a machine that has only its loopback."""
    with Sshd(tmp_path / "sshd", netns=netns) as sshd, Controller() as control:

        def make(slices, radios=VIRTUAL, client_radios=VIRTUAL):
            keys = {"node": BOTH_CORES, "environment": environment}
            return behind(sshd, name, slices, radios, client_radios, **keys)

        yield control, make
        control.destroy(make({}))


def cpu_seconds(control, testbed):
    return [
        seen.usage.cpu_seconds
        for machine in ("edge", "viewer1")
        for seen in control.sample(testbed, machine).units
        if seen.unit.name.startswith("wifi")
    ]


def cores_since(began, before, after):
    return [
        round((b - a) / (time.monotonic() - began), 2) for a, b in zip(before, after, strict=True)
    ]


@pytest.mark.parametrize("size", [56, 1464])
def test_an_idle_virtual_link_loses_no_ping(lab, size):
    control, make = lab
    testbed = make({"a": link()})
    output = ping(testbed, control.apply(testbed), "a", "-q", "-c50", "-i0.2", f"-s{size}")
    print(output)
    assert re.search(r"\b50 received", output)


@pytest.mark.timeout(300)
def test_dash_plays_across_two_real_transceivers_for_a_minute(lab):
    control, make = lab
    testbed = make({"a": link(video=True)})
    passed = {check.name for check in control.doctor(testbed) if check.passed}
    assert {"GNU Radio", "gr-ieee802-11 and gr-foo", "wifi_phy_hier"} <= passed
    control.apply(testbed)
    began, before, minute = time.monotonic(), cpu_seconds(control, testbed), []
    while time.monotonic() < began + 60:
        time.sleep(1)
        minute.append(figures(control, testbed, "a"))
    cores = cores_since(began, before, cpu_seconds(control, testbed))

    bitrate = statistics.mean(8 * each["video_bitrate_bytes_per_second"] for each in minute)
    buffer = statistics.mean(each["video_buffer_seconds"] for each in minute)
    last = minute[-1]
    print(f"\n{bitrate=:.0f} {buffer=:.1f} {cores=} {last}")
    assert last["video_stalled_seconds_total"] < 6
    assert buffer > 2
    assert 8 * last["link_bytes_total downlink"] > 0.8 * 60 * bitrate > 0
    assert control.status(testbed).states["a"] == "running"


@pytest.mark.parametrize("size", [1464, 8])
def test_a_flood_is_held_to_the_shaped_rate_and_the_link_survives_it(lab, netns, size):
    control, make = lab
    testbed = make({"a": link()})
    plan = control.apply(testbed)
    began, before = time.monotonic(), cpu_seconds(control, testbed)
    with flood(netns, plan, "a", size):
        time.sleep(20)
        assert control.status(testbed).states["a"] == "running"
    cores = cores_since(began, before, cpu_seconds(control, testbed))
    rate = (
        8 * figures(control, testbed, "a")["link_bytes_total downlink"] / (time.monotonic() - began)
    )
    memory = control.sample(testbed, "edge").units[0].usage.memory_bytes
    print(f"\n{size=} {rate=:.0f} {cores=} {memory=}")
    assert 0 < rate < 610_000


def test_real_uhd_finds_no_radio_and_the_run_is_undone(lab):
    control, make = lab
    testbed = make({"a": link()}, [n210(1)], [n210(2)])
    failed = {check.name: check for check in control.doctor(testbed) if not check.passed}
    assert "powered, cabled" in failed["radio 192.0.2.1"].remedy
    with pytest.raises(ApplyError, match=r"No devices found.*Is the N210 at 192\.0\.2\.\d powered"):
        control.apply(testbed)
    assert not control.status(testbed).units


def test_every_uhd_call_fits_a_signature_of_the_real_bindings(environment):
    home = Path(wifi.__file__).parent
    verdicts = subprocess.check_output([INTERPRETER, "-Bc", CHECK_UHD_CALLS], cwd=home, text=True)
    assert "sink set_center_freq fits" in verdicts
    assert [line for line in verdicts.splitlines() if not line.endswith("fits")] == []
