"""The real programs on a virtual radio. docs/virtual-cell.md says how to run these."""

import pytest

from sledge.errors import HostError
from tests.lte.lab import VIRTUAL, ask, findings

pytestmark = [pytest.mark.radio, pytest.mark.timeout(900)]


def test_a_ue_attaches_at_25_rbs_and_its_sequence_number_is_kept(real):
    with real("SLEDGE_TEST_SCOPE") as host:
        testbed = host.testbed({"a": ask(12, "ue1")}, VIRTUAL, prb=25)
        host.control.apply(testbed)
        assert findings(host.control.status(testbed)) == ""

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


def test_stock_srsran_is_refused_as_scope_and_starts_when_accepted_as_unenforced(real):
    with real("SLEDGE_TEST_SRSRAN") as host:
        with pytest.raises(HostError, match=r"(?s)is srsran.*accept_unenforced_shares: true"):
            host.control.apply(host.testbed({"a": ask(24)}, VIRTUAL, subscribers={}))

        stock = {"stack": "srsran", "accept_unenforced_shares": True, "subscribers": {}}
        testbed = host.testbed({"a": ask(24)}, VIRTUAL, **stock)
        assert host.control.apply(testbed).slices["a"].remarks["shares"] == "unenforced on edge1"
        assert host.control.status(testbed).healthy
