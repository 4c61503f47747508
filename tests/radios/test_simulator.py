"""Real libuhd and GNU Radio against UHD's simulator, which answers them but carries no signal."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from sledge.control import ApplyError
from sledge.services import wifi
from tests.lte.host import host_with
from tests.lte.lab import ask
from tests.radios.conftest import PYTHON, running_in
from tests.rigs.cli import PROJECT

N310 = {"model": "n310", "address": "127.0.0.1"}
TOO_LOW = {"rf.dl_freq": "20 MHz"}
OPEN_FOR_WIFI = """
import sys, time
from programs import radios, records
usrp = records.Usrp("type=n3xx,addr=127.0.0.1", "internal", 0.5, 0.5, 0)
blocks = radios.open_usrp(usrp, records.Phy(None, float(sys.argv[1]), 15.36e6, "qpsk_1_2", 0, 0))
print(*(round(block.get_center_freq(0) / 1e6) for block in blocks), flush=True)
for _ in sys.stdin:
    print(round(blocks.sink.get_normalized_gain(0), 1), flush=True)
"""


@pytest.fixture
def host(simulate, tmp_path, name, netns):
    """A host with real UHD, and stand-ins for srsenb and srsepc."""
    programs = shutil.copytree(PROJECT / "tests/lte/stand_ins", tmp_path / "sshd" / "programs")
    with host_with(programs, {"PYTHONPATH": programs}, tmp_path, name, netns) as host:
        yield host


@contextmanager
def wifi_radio(netns, frequency):
    """A program that opens the radio as the WiFi flowgraph does, and keeps it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    argv = PYTHON, "-Bc", OPEN_FOR_WIFI, frequency
    with running_in(netns, *argv, cwd=Path(wifi.__file__).parent, text=True, **pipes) as program:
        yield program


def radio_check(host, radio=N310, **lte):
    checks = host.control.doctor(host.testbed({}, radio, **lte))
    [check] = (check for check in checks if check.name == "radio 127.0.0.1")
    return check


def test_a_carrier_below_the_probed_range_never_starts(simulate, host):
    simulate()
    refusal = "rf.dl_freq, 15 to 25 MHz: its E3xx covers 47 to 6000 MHz."
    check = radio_check(host, options=TOO_LOW)
    assert check.detail.endswith(refusal)
    assert "Device: E320-Series Device - SIMULATED" in check.output
    with pytest.raises(ApplyError, match=refusal) as failure:
        host.control.apply(host.testbed({"a": ask(24)}, N310, options=TOO_LOW))
    assert "LTE eNodeB" not in str(failure.value)
    assert host.pids() == {}


def test_doctor_names_a_radios_outdated_software(simulate, host):
    simulate("outdated")
    check = radio_check(host)
    assert "MPM major compat number mismatch" in check.detail
    assert "file system" in check.remedy


def test_doctor_tests_the_reference(simulate, host, tmp_path):
    simulate("reference")
    assert radio_check(host, N310 | {"clock": "external"}).passed
    (tmp_path / "reference").unlink()
    check = radio_check(host, N310 | {"clock": "external"})
    assert "failed to lock to external source" in check.detail
    assert "10 MHz cable" in check.remedy


def test_a_radio_is_left_to_its_program_and_taken_once_that_is_killed(simulate, host, netns):
    simulate()
    with wifi_radio(netns, "2412e6") as program:
        assert program.stdout.readline() == "2412 2412\n"
        assert radio_check(host, options=TOO_LOW).passed  # so it was not probed
        print(file=program.stdin, flush=True)
        assert program.stdout.readline() == "0.5\n"
        os.kill(program.pid, signal.SIGKILL)
    testbed = host.testbed({"a": ask(24)}, N310)
    host.control.apply(testbed)  # the radio stays claimed for 5 s after the kill
    assert host.control.status(testbed).healthy

    host.control.doctor(testbed, report=host.folder / "report.md")
    report = (host.folder / "report.md").read_text()
    assert "radio 127.0.0.1: It was not checked, since it is in use." in report
    assert "Freq range: 47.000 to 6000.000 MHz" in report.partition("from its start")[2]
    assert re.search(r"ok: UHD: 4\.\d+.*Kernel: Linux.*==== eNodeB started", report, re.DOTALL)


def test_the_wifi_flowgraph_refuses_a_frequency_that_uhd_clips(simulate, netns):
    simulate()
    with wifi_radio(netns, "20e6") as program:
        assert "cannot take a frequency of 20 MHz" in program.communicate()[1]
