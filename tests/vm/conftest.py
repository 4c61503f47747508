"""One guest for all of these tests. Each test leaves it running, prepared and without slices."""

from dataclasses import dataclass

import pytest

from tests.vm import image
from tests.vm.guest import Guest
from tests.vm.lab import ORIGIN_SERVICE, STAND_INS, Lab, transcoder


@dataclass(frozen=True)
class Preparation:
    """What `doctor` found on the new guest, and which of the playbook's tasks then changed it."""

    checks_before: dict
    changed: list


@pytest.fixture(scope="session")
def guest(tmp_path_factory):
    with Guest(image.cached(), tmp_path_factory.mktemp("guest")) as guest:
        guest.power_on()
        guest.await_boot()
        # The playbook would build this image, but on a base that only a registry has.
        guest.run(f"docker import {image.FFMPEG_ARCHIVE} sledge-ffmpeg")
        # The stand-ins import this module, and the playbook copies only programs.
        guest.write("/usr/local/bin/zmq_radio.py", (STAND_INS / "zmq_radio.py").read_text())
        guest.write("/etc/systemd/system/origin.service", ORIGIN_SERVICE)
        guest.run("systemctl enable --now origin")
        yield guest


@pytest.fixture(scope="session")
def preparation(guest, tmp_path_factory):
    folder = tmp_path_factory.mktemp("preparation")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLEDGE_STATE_DIR", str(folder / "state"))
        lab = Lab(guest, folder)
        lab.declare({"job": transcoder()})
        done = Preparation(lab.checks(expect=1), lab.run_playbook())
    guest.run("sync")  # so that a power cut loses only what a test did
    return done


@pytest.fixture
def lab(guest, preparation, tmp_path):
    lab = Lab(guest, tmp_path)
    yield lab
    lab.sledge("destroy", "--purge")
    assert lab.processes() == {}
