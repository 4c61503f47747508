"""What a host loses and keeps in a power cut, and what `destroy` leaves on it."""

import requests

from tests.rigs.waiting import eventually
from tests.server.rig import serve_command
from tests.vm.guest import PATIENCE
from tests.vm.image import LOGIN
from tests.vm.lab import CELL, cache, transcoder

SLICES = {"films": cache(), "job": transcoder()}


def fill_cache(lab, plan):
    assert lab.fetch(plan, "films") == "MISS"
    # nginx does not flush what it stores. The records of units get no such help.
    lab.guest.run(f"find ~{LOGIN} -path '*/cache/*' -type f -exec sync {{}} +")


def test_status_tells_of_a_reboot_and_apply_brings_everything_back(lab, guest):
    plan = lab.apply(SLICES)
    fill_cache(lab, plan)

    guest.cut_power()
    guest.power_on()
    guest.await_boot()

    assert lab.processes() == {}
    status = lab.sledge("status", "--json", expect=1).json
    assert {each["state"] for each in status["slices"].values()} == {"down"}
    stopped = [unit for unit in status["units"] if not unit["running"]]
    assert len(stopped) == 2
    assert all("the host has rebooted" in " ".join(unit["findings"]) for unit in stopped), stopped

    lab.checks(expect=0)  # the playbook's modules and kernel settings have lasted
    lab.apply(SLICES)
    assert lab.processes().keys() == {"nginx", "ffmpeg"}
    assert lab.fetch(plan, "films") == "HIT"


def test_records_survive_a_power_cut_straight_after_an_apply(lab, guest):
    """The kernel is told to write nothing back unasked, so only what the helper flushes is kept."""
    guest.run("sysctl vm.dirty_writeback_centisecs=0 && mount -o remount,commit=3600 /")
    lab.declare(SLICES)
    lab.sledge("apply", "--for", "2h")
    before = lab.sledge("status", "--json").json["slices"]

    guest.cut_power()
    guest.power_on()
    guest.await_boot()

    after = lab.sledge("status", "--json", expect=1).json["slices"]
    assert all(each["expires_at"] for each in before.values())
    assert after == {name: each | {"state": "down"} for name, each in before.items()}


def test_serve_is_degraded_until_slices_are_back_and_a_cache_keeps_its_content(
    lab, guest, tmp_path
):
    plan = lab.apply(SLICES)
    fill_cache(lab, plan)
    log = tmp_path / "serve.log"

    with serve_command(log, lab.file, "--grace", 1) as (_, url):

        def is_ok():
            return requests.get(f"{url}/healthz", timeout=PATIENCE).json()["status"] == "ok"

        eventually(is_ok, PATIENCE)
        guest.cut_power()
        try:
            eventually(lambda: "evicted" in log.read_text(), PATIENCE)
            assert not is_ok()
        finally:
            guest.power_on()

        eventually(is_ok, PATIENCE)
        assert lab.processes().keys() == {"nginx", "ffmpeg"}, log.read_text()
        assert lab.fetch(plan, "films") == "HIT"


def test_destroy_leaves_only_content_and_purge_leaves_nothing(lab, guest):
    def on_the_host():
        return guest.run(f"""
            find ~{LOGIN} -type f -path '*/sledge/*'
            docker ps --all --quiet
            ip netns list
            ip -brief link
            iptables --table nat --list-rules
        """)

    before = on_the_host()
    fill_cache(lab, lab.apply({"cell": CELL, **SLICES}))

    lab.sledge("destroy")
    assert lab.processes() == {}
    assert lab.fetch(lab.apply({"films": cache()}), "films") == "HIT"

    lab.sledge("destroy", "--purge")
    assert on_the_host() == before
