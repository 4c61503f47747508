"""Slices outlive the login that started them, or are refused where logind would end them."""

import pytest

from tests.rigs.waiting import eventually
from tests.vm.guest import PATIENCE
from tests.vm.image import LOGIN
from tests.vm.lab import CELL, cache

SETTINGS = "/etc/systemd/logind.conf.d"
RELOAD = "systemctl kill --signal=HUP systemd-logind"


class Logind:
    """The guest's systemd-logind, whose settings start as the playbook left them."""

    def __init__(self, guest):
        self._guest = guest

    def configure(self, *lines, keep_playbooks=False):
        restore = f"cp /root/logind/* {SETTINGS}" if keep_playbooks else "true"
        self._guest.run(f"rm -f {SETTINGS}/* && {restore}")
        self._guest.write(f"{SETTINGS}/test.conf", "\n".join(["[Login]", *lines, ""]))
        self._guest.run(RELOAD)

    def await_logout(self):
        """A session whose processes live on stays `closing`. Any other is gone."""
        state = f"loginctl show-user {LOGIN} --property=State --value || echo gone"
        eventually(lambda: self._guest.run(state) in ("closing", "gone"), PATIENCE)
        eventually(lambda: not self._guest.run("systemctl list-jobs --no-legend"), PATIENCE)


@pytest.fixture
def logind(lab, guest):
    guest.run(f"cp -rT {SETTINGS} /root/logind")
    yield (logind := Logind(guest))
    logind.configure(keep_playbooks=True)


def test_a_cache_outlives_logout_under_debians_settings(lab, logind):
    logind.configure()

    plan = lab.apply({"films": cache()})
    logind.await_logout()

    assert lab.fetch(plan, "films") == "MISS"


def test_a_host_that_kills_processes_at_logout_is_refused_with_the_remedy(lab, logind):
    logind.configure("KillUserProcesses=yes")
    lab.declare({"films": cache()})

    check = lab.checks(expect=1)["processes outlive logout"]
    assert not check["passed"]
    assert "KillExcludeUsers" in check["remedy"]
    assert "KillExcludeUsers" in lab.sledge("apply", expect=1).err


def test_the_playbook_exempts_the_login_on_such_a_host(lab, logind):
    logind.configure("KillUserProcesses=yes", keep_playbooks=True)

    assert lab.checks(expect=0)["processes outlive logout"]["passed"]
    lab.apply({"cell": CELL, "films": cache()})
    logind.await_logout()

    assert lab.processes().keys() == {"nginx", "srsenb", "srsepc"}
    assert lab.sledge("status", "--json").json["healthy"]
