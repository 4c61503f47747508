"""The checks of a USRP and its host, with stand-ins for UHD's tools."""

import os
import shutil
import subprocess
import sys

import pytest

from sledge import InputError
from sledge.services import SERVICES, Command, Process, UsrpUse
from sledge.testbed import Radio
from tests.lte.lab import X310, ask, findings, lab, node
from tests.rigs.cli import PROJECT
from tests.wifi.labs import arena, link

pytestmark = pytest.mark.slow

B210 = {"model": "b210", "serial": "31A0F2C"}
MOVED = {"rf.dl_freq": "980 MHz", "rf.ul_freq": "1020 MHz", "rf.time_adv_nsamples": "colosseum"}


@pytest.fixture
def tool(tmp_path):
    """Puts a shell script on the PATH of the checks."""

    def tool(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    shutil.copy(PROJECT / "tests/rigs/uhd_usrp_probe", tmp_path)
    tool("ss", "")
    return tool


@pytest.fixture
def check(tmp_path, tool):
    """Runs the check of this name, and returns its exit code and its output."""

    def check(name, radio=X310, *, environment=(), **lte):
        lte["environment"] = {"PATH": f"{tmp_path}:{os.defpath}", **dict(environment)}
        testbed = lab(tmp_path, nodes={"edge1": node(radio, python=sys.executable)}, lte=lte)
        [need] = (n for n in SERVICES["lte"].needs(testbed, "edge1") if n.name.startswith(name))
        argv = [word.replace("/sys/", "sys/") for word in need.command.argv]
        done = subprocess.run(
            argv, cwd=tmp_path, env=need.command.env, capture_output=True, text=True
        )
        return done.returncode, (done.stderr or done.stdout).strip()

    return check


@pytest.mark.parametrize(
    ("boards", "lte", "refusal"),
    [
        ("UBX WBX", {}, None),
        ("WBX UBX", {}, "downlink of EARFCN 3400, 2680 to 2690 MHz: its WBX TX covers 25 to 2200"),
        ("WBX UBX", {"options": MOVED}, None),
        ("WBX UBX", {"options": {"rf.dl_freq": "980 MHz"}}, "uplink of EARFCN 3400, 2560 to 2570"),
        ("WBX UBX", {"options": MOVED | {"rf.dl_freq": "2195 MHz"}}, None),
        ("WBX UBX", {"options": MOVED | {"rf.dl_freq": "2196 MHz"}}, "2191 to 2201 MHz"),
        ("CBX UBX", {"earfcn": 6300}, "801 to 811 MHz: its CBX TX covers 1200 to 6000"),
        ("WBX UBX", {"device_args": "tx_subdev_spec=B:0,rx_subdev_spec=B:0"}, None),
        ("UBX WBX", {"device_args": "rx_subdev_spec=B:0"}, "its WBX RX"),
        ("UBX WBX", {"options": {"enb.nof_ports": 2}}, "its WBX TX"),
        ("Unknown UBX", {}, "covers 0 to 0 MHz"),
        ("UBX", {"device_args": "tx_subdev_spec=B:0"}, "lists no TX front end"),
    ],
)
def test_every_carrier_must_fit_the_front_ends_that_carry_it(check, boards, lte, refusal):
    code, said = check("radio", environment={"BOARDS": boards}, **lte)
    assert code == bool(refusal)
    assert (refusal or "Freq range: 10.000 to 6000.000 MHz") in said


def test_a_start_waits_for_a_claim_that_has_outlived_its_program(tmp_path, tool):
    shutil.move(tmp_path / "uhd_usrp_probe", tmp_path / "free")
    claimed = "echo Someone tried to claim this device again >&2; : > tried; exit 255"
    tool("uhd_usrp_probe", f"[ -e tried ] && exec free; {claimed}")
    use = UsrpUse(service="lte", radio=Radio(**X310), carriers=(), python=sys.executable)
    unit = use.checked(Process(node="a", name="a", service="", program="", command=Command(())))
    (tmp_path / "programs").mkdir()
    for path, text in unit.files.items():
        (tmp_path / path).write_text(text)
    argv, path = [*unit.launcher, "echo", "started"], {"PATH": f"{tmp_path}:{os.defpath}"}
    assert subprocess.check_output(argv, cwd=tmp_path, env=path, text=True) == "started\n"


def test_a_file_is_refused_for_what_a_fixed_front_end_cannot_tune(tmp_path):
    low = {"options": MOVED | {"rf.dl_freq": "20 MHz"}}
    lab(tmp_path, lte=low)  # an X310's range depends on its daughterboard
    with pytest.raises(InputError, match="needs 15 to 25 MHz, but the B210 covers 50 to 6000 MHz"):
        lab(tmp_path, lte=low, nodes={"edge1": node(B210)})


def test_a_new_check_reaches_a_running_enb_without_a_restart(control, tmp_path, monkeypatch):
    testbed = lab(tmp_path, {"a": ask(24)})
    with monkeypatch.context() as release:
        release.setattr("sledge.services.UsrpUse.checked", lambda _, process: process)
        control.apply(testbed)
    assert [change.action for change in control.apply(testbed).changes] == ["update"]


@pytest.mark.parametrize(
    ("model", "claimed", "said"),
    [
        ("b210", "31a0f2c", "It was not opened, since it is in use."),
        ("b210", "31A0F2D", "uhd_usrp_probe --args type=b200,serial=31A0F2C"),
        ("x310", "31A0F2D", "uhd_find_devices --args type=x300,serial=31A0F2C"),
    ],
)
def test_a_radio_that_may_be_in_use_is_not_opened(tmp_path, tool, check, model, claimed, said):
    interface = tmp_path / "sys/devices/2-1/2-1:1.0"
    interface.mkdir(parents=True)
    (interface.parent / "serial").write_text(f"{claimed}\n")
    driver = tmp_path / "sys/bus/usb/drivers/usbfs"
    driver.mkdir(parents=True)
    (driver / interface.name).symlink_to(interface)
    for name in ("uhd_usrp_probe", "uhd_find_devices"):
        tool(name, f'echo {name} "$@" >&2; exit 1')
    assert check("radio", {"model": model, "serial": "31A0F2C"})[1] == said


@pytest.mark.parametrize(
    ("linked", "result"),
    [
        ("libuhd.so.4.3.0 => /usr/lib/libuhd.so.4.3.0", (0, "")),
        ("libuhd.so.4.10.0 => /opt/libuhd.so.4.10.0", (1, "it has UHD 4.10, and the tools 4.3")),
        ("not a dynamic executable", (0, "")),
    ],
)
def test_the_tools_must_be_those_of_the_enbs_uhd(tool, check, linked, result):
    tool("ldd", f"echo '{linked}'")
    assert check("one UHD") == result


def test_a_b210s_firmware_must_be_where_the_library_looks(tmp_path, tool, check):
    tool("uhd_config_info", f"echo 'Images directory: {tmp_path}'")
    assert check("UHD's images", B210) == (1, "UHD finds no usrp_b200_fw.hex")
    (tmp_path / "usrp_b200_fw.hex").touch()
    assert check("UHD's images", B210) == (0, "")


def test_a_stdbuf_that_drops_a_preloaded_library_is_found(tool, check):
    preload = {"LD_PRELOAD": "libm.so.6"}
    tool("stdbuf", 'shift; LD_PRELOAD="$LD_PRELOAD:libc.so.6" "$@"')
    assert check("stdbuf keeps", environment=preload)[0] == 0
    tool("stdbuf", 'shift; LD_PRELOAD=libc.so.6 "$@"')
    assert check("stdbuf keeps", environment=preload)[0] == 1


def test_a_crash_that_stdbuf_passes_on_as_an_exit_code_is_named(control, mock, tmp_path):
    control.apply(testbed := lab(tmp_path, {"a": ask(24)}))
    mock.crash("edge1", "enb-*", code=139)
    assert "crash on signal 11" in findings(control.status(testbed))


def test_both_ends_of_a_link_ping_as_root(control, tmp_path):
    changes = control.plan(arena(tmp_path, {"a": link()}, size=1)).changes
    assert [change.unit.health.probe.root for change in changes] == [True, True]


def test_a_master_clock_that_scope_overrules_is_warned_of(tmp_path):
    testbed = lab(tmp_path, lte={"device_args": "master_clock_rate=200e6"})
    [warning] = SERVICES["lte"].warnings(testbed)
    assert "master_clock_rate, which SCOPE overrules" in warning.cause


@pytest.mark.parametrize(
    ("radio", "sensor", "restarts", "words"),
    [
        (X310, "ref_locked", True, "no reference"),
        (B210, "ref_locked", False, "had not yet locked"),
        (X310, "lo_locked", False, "tuner"),
    ],
)
def test_only_a_lock_that_will_not_come_is_fatal(
    control, mock, tmp_path, radio, sensor, restarts, words
):
    testbed = lab(tmp_path, {"a": ask(24)}, nodes={"edge1": node(radio | {"clock": "external"})})
    control.apply(testbed)
    [log] = mock.folder.rglob("enb-*/log")
    line = f"Could not lock reference clock source. Sensor: {sensor}=false, UHD error: 0\n"
    log.write_text(log.read_text() + line)
    [finding] = (each for unit in control.status(testbed).units for each in unit.findings)
    assert words in finding
    assert bool(control.plan(testbed).changes) == restarts
