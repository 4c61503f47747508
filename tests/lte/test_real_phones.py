"""When the real SCOPE moves a UE to another slice."""

import pytest

from sledge.hosts import Files
from sledge.services.lte.health import misplaced_ues
from sledge.services.lte.masks import IMSI_MAP
from sledge.services.lte.slicing import Slicing, running_cells
from tests.lte.lab import VIRTUAL, ask
from tests.lte.real import MEGABITS_PER_BLOCK, await_radio_time, flood, goodput

pytestmark = [pytest.mark.radio, pytest.mark.timeout(3600)]

IDLE_SECONDS = 3


@pytest.fixture
def host(real):
    with real("SLEDGE_TEST_SCOPE") as host:
        yield host


def carrying(blocks):
    return pytest.approx(blocks * MEGABITS_PER_BLOCK, rel=0.1)


def move_as_on_a_usrp(host, testbed):
    """Write only the IMSI map, since `apply` would also restart a software UE, but not a phone.

    Returns a function that gives what `status` would find about the cell's phones.
    """
    [masks] = (c.unit for c in host.control.plan(testbed).changes if isinstance(c.unit, Files))
    host.file(f"units/masks-*/{IMSI_MAP}").write_text(masks.files[IMSI_MAP])

    def findings():
        [(enb, _)] = running_cells(host.control.sample(testbed, "edge1").units)
        return " ".join(each.message for each in misplaced_ues(Slicing.of(masks), enb.tails))

    return findings


def test_a_phone_moves_once_it_has_been_idle_and_a_software_ue_at_once(host):
    def with_ue_in(name, **keys):
        slices = {"a": ask(24), "b": ask(12)}
        slices[name] |= {"subscribers": ["ue1"], **keys}
        return host.testbed(slices, VIRTUAL, idle_timer=IDLE_SECONDS)

    def rate():
        with flood(host, "ue1"):
            return goodput(host, "ue1", seconds=2)["ue1"]

    host.control.apply(with_ue_in("a"))
    moved = with_ue_in("b")
    with flood(host, "ue1"):
        assert goodput(host, "ue1", seconds=2)["ue1"] == carrying(24)
        findings = move_as_on_a_usrp(host, moved)
        assert goodput(host, "ue1", seconds=2)["ue1"] == carrying(24)
        assert "The move of ue1 to b is pending" in findings()

    await_radio_time(host, IDLE_SECONDS + 2)
    assert rate() == carrying(12)
    assert findings() == ""

    host.control.apply(moved)
    host.control.apply(with_ue_in("a"))
    assert rate() == carrying(24)
