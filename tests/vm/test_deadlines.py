"""A host with systemd keeps a deadline with no login, and nothing expired outlives a reboot."""

import time
from datetime import datetime

from tests.rigs.waiting import eventually
from tests.vm.guest import PATIENCE
from tests.vm.image import LOGIN
from tests.vm.lab import CELL, cache, transcoder

SLICES = {"cell": CELL, "films": cache(), "job": transcoder(0.1)}


def end_soon(lab):
    """Move the deadline to a little after the apply that moves it. Returns its Unix time."""
    began = time.monotonic()
    lab.sledge("apply", "--for", "1h")
    lead = round(30 + 2 * (time.monotonic() - began))
    plan = lab.sledge("apply", "--for", f"{lead}s", "--json").json
    return datetime.fromisoformat(plan["expires_at"]).timestamp()


def test_all_stops_on_time_after_logout_although_the_clock_is_set_back(lab, guest):
    lab.apply(SLICES)
    programs = lab.processes()
    end = end_soon(lab)
    state = f"loginctl show-user {LOGIN} --property=State --value || echo gone"
    eventually(lambda: guest.run(state) in ("closing", "gone"), PATIENCE)
    guest.run("date --set '-1 day'")
    try:
        assert lab.processes() == programs
        assert time.time() < end
        # One command in the guest, since starting many would keep its one CPU busy.
        pids = " ".join(str(pid) for each in programs.values() for pid in each)
        guest.run(f"for pid in {pids}; do tail --pid=$pid -s 0.3 -f /dev/null; done")
        print(f"All had stopped {time.time() - end:.1f} s after the deadline.")
        assert time.time() >= end
    finally:
        guest.run("date --set '+1 day'")

    eventually(lambda: not guest.run("docker ps --all --quiet; ip netns list"), PATIENCE)
    assert not lab.sledge("apply", "--json").json["changes"]


def test_nothing_that_expired_during_a_power_cut_comes_back(lab, guest):
    lab.apply(SLICES)
    end = end_soon(lab)

    guest.cut_power()
    guest.power_on()
    guest.await_boot()
    eventually(lambda: time.time() > end, PATIENCE)
    guest.run("systemctl restart docker")

    plan = lab.sledge("apply", "--json").json
    assert all(each["expired"] for each in plan["slices"].values())
    assert lab.processes() == {}
    assert not guest.run("docker ps --all --quiet")
