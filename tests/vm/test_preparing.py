"""The playbook and `doctor`, on a host with systemd and a kernel of its own."""

from sledge.services.nr.core import FUNCTIONS
from tests.nr.lab import VIRTUAL
from tests.vm.lab import CELL, cache, transcoder


def failed(checks):
    return {name for name, check in checks.items() if not check["passed"]}


def test_the_playbook_takes_a_new_host_to_a_passing_doctor(lab, preparation):
    assert failed(preparation.checks_before)
    assert {"Install psutil", "Let the login use Docker"} <= set(preparation.changed)

    lab.declare({"cell": CELL, "films": cache(), "job": transcoder()})
    checks = lab.checks(expect=0)

    assert {"Docker", "CPU quotas", "TUN", "IP forwarding"} <= checks.keys()
    assert lab.processes() == {}, "the packaged nginx must stay off"


def test_a_second_run_of_the_playbook_changes_nothing(lab):
    assert lab.run_playbook() == []


def test_the_playbook_prepares_for_nr(lab, tmp_path):
    """The builds are empty scripts, which `doctor` takes for wrappers of the real programs."""
    (build := tmp_path / "build").mkdir()
    for name in ("gnb", "mongod", *(f"open5gs-{function}d" for function in FUNCTIONS)):
        (build / name).write_text("#!/bin/sh\n")
    lab.declare({}, VIRTUAL, lte=None, nr={"arfcn": 368500})
    before = failed(lab.checks(expect=1))

    lab.run_playbook(**{f"sledge_{each}_build": build for each in ("ocudu", "open5gs", "mongodb")})

    assert {"Python's pymongo", "Python's websocket", "program mongod"} <= before
    assert failed(lab.checks(expect=None)) == {"11 CPUs for a virtual gNB"}


def test_doctor_says_that_it_loads_sctp(lab, guest):
    # The kernel never lets go of that module, so boot once without the playbook's list of modules.
    guest.run("mv /etc/modules-load.d /root/ && sync")
    guest.cut_power()
    guest.power_on()
    guest.await_boot()
    guest.run("mv /root/modules-load.d /etc/ && sync")
    assert "sctp" not in guest.run("lsmod").split()

    assert "loads the sctp module" in " ".join(lab.checks(expect=0))
    assert "sctp" in guest.run("lsmod").split()


def test_a_missing_image_fails_doctor_only_if_a_slice_needs_it(lab):
    lab.declare({"films": cache()}, transcode={"image": "absent"})
    assert "docker build" in lab.checks(expect=0)["image absent"]["remedy"]

    lab.declare({"job": transcoder()}, transcode={"image": "absent"})
    assert failed(lab.checks(expect=1)) == {"image absent"}
