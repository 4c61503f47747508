"""`doctor` opens a USRP only if no program of its host is using it."""

import os
import subprocess

import pytest

from sledge.services.usrp import usrp_needs
from sledge.testbed import Radio

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "claimed", "calls"),
    [
        ("b210", "31A0F2C", ""),
        ("b210", "31A0F2D", "uhd_usrp_probe --args type=b200,serial=31A0F2C\n"),
        ("n210", "31A0F2D", "uhd_find_devices --args type=usrp2,serial=31A0F2C\n"),
    ],
)
def test_a_radio_that_may_be_in_use_is_not_opened(tmp_path, model, claimed, calls):
    interface = tmp_path / "sys/devices/2-1/2-1:1.0"
    interface.mkdir(parents=True)
    (interface.parent / "serial").write_text(f"{claimed}\n")
    driver = tmp_path / "sys/bus/usb/drivers/usbfs"
    driver.mkdir(parents=True)
    (driver / interface.name).symlink_to(interface)
    for name in ("uhd_usrp_probe", "uhd_find_devices"):
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >&2\n')
        (tmp_path / name).chmod(0o755)

    [need] = [n for n in usrp_needs(Radio(model=model, serial="31A0F2C")) if n.unless_claimed]
    argv = [word.replace("/sys/", "sys/") for word in need.command.argv]
    env = {"PATH": f"{tmp_path}:{os.defpath}"}
    done = subprocess.run(argv, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
    assert done.stderr == calls
