"""The real programs on a virtual radio. docs/reference/lte.md says how to run these."""

import os
import signal
import subprocess

import pytest

from sledge.errors import HostError
from sledge.hosts.helper.processes import birth
from tests.lte.lab import KEY, OPC, VIRTUAL, ask, findings
from tests.lte.real import MEGABITS_PER_BLOCK, goodput, request
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.radio, pytest.mark.timeout(900)]


def test_at_25_rbs_a_ue_attaches_and_a_wrong_key_or_imsi_is_reported(real, tmp_path):
    with real("SLEDGE_TEST_SCOPE") as host:
        testbed = host.testbed({"a": ask(12, "ue1")}, VIRTUAL, prb=25)
        host.control.apply(testbed)
        assert findings(host.control.status(testbed)) == ""

        settings = host.file("units/ue-ue1/ue.conf").read_text()
        os.kill(ue := host.pids()["ue-ue1"], signal.SIGKILL)
        eventually(lambda: birth(ue) is None)  # until then it holds its sockets
        environment = {key: str(value) for key, value in host.lte["environment"].items()}
        environment["HOME"] += "/srsue"
        for right, wrong, finding in [
            (f"k = {KEY}", f"k = {OPC}", "ue1 cannot attach: authentication failed"),
            ("imsi = 00101", "imsi = 00102", "IMSI 001020000000001, which no slice"),
        ]:
            (tmp_path / "ue.conf").write_text(settings.replace(right, wrong))
            nsenter = ["/usr/bin/nsenter", f"--net=/run/netns/{host.netns}"]
            command = [*nsenter, host.lte["srsue"], tmp_path / "ue.conf"]
            with subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL) as phone:
                try:
                    eventually(lambda f=finding: f in findings(host.control.status(testbed)), 200)
                finally:
                    phone.kill()

        host.control.destroy(testbed)
        imsi, sqn = host.file("kept/*.sqn").read_text().split()[:2]
        assert (imsi, int(sqn, 16) > 0) == ("001010000000001", True)


def test_two_real_epcs_share_a_machine(real):
    with real("SLEDGE_TEST_SCOPE") as host:
        radios = ({**VIRTUAL, "address": address} for address in ("one", "two"))
        testbed = host.testbed({"a": ask(8)}, *radios, prb=6)
        host.control.apply(testbed)
        assert len(host.pids()) == 6
        assert host.control.status(testbed).healthy


def test_stock_srsran_is_refused_as_scope_and_serves_a_ue_when_accepted_as_unenforced(real):
    with real("SLEDGE_TEST_SRSRAN") as host:
        with pytest.raises(HostError, match=r"(?s)is srsran.*accept_unenforced_shares: true"):
            host.control.apply(host.testbed({"a": ask(24)}, VIRTUAL, subscribers={}))

        stock = {"stack": "srsran", "accept_unenforced_shares": True}
        testbed = host.testbed({"a": request("a", 24)}, VIRTUAL, **stock)
        assert host.control.apply(testbed).slices["a"].remarks["shares"] == "unenforced on edge1"
        assert goodput(host, "a", seconds=2)["a"] > 1.2 * 24 * MEGABITS_PER_BLOCK
        assert host.control.status(testbed).healthy
