from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sledge.hosts import records
from sledge.services import SERVICES
from sledge.services.cellular.cell import number_cells
from sledge.services.lte.masks import SLICE_NUMBERS, mask_file, read_mask
from sledge.services.lte.settings import LteSection
from sledge.services.lte.slicing import CellGrant, Slicing, divide
from tests.lte.lab import VIRTUAL, X310, lab, node


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    [only] = number_cells(lab(tmp_path_factory.mktemp("cell")), LteSection, {}).values()
    return only


def after(cell, *steps):
    """The slicing after the last step. A step gives each slice whole groups, or a CellGrant."""
    slicing = None
    for step in steps:
        demands = {n: CellGrant((3,) * d, {}) if isinstance(d, int) else d for n, d in step.items()}
        slicing = Slicing.of(
            records.decode(records.encode(unit(cell, divide(cell, demands, slicing))))
        )
    return slicing


def unit(cell, slicing):
    return slicing.unit(cell.unit("masks"), cell.group)


def slices(slicing):
    return {part.slice: part for part in slicing.slices}


def masks(files):
    return [read_mask(files.files[mask_file(number)]) for number in SLICE_NUMBERS]


def test_slices_fill_the_cell_from_the_top_and_leave_slice_0_empty(cell):
    files = unit(
        cell, after(cell, {"a": CellGrant((3, 2), {"ue1": "001010000000001"}), "b": 2})
    ).files
    assert files[mask_file(0)] == "0000000000000000000000000\n"
    assert files[mask_file(1)] == "0000000000000001100000000\n"
    assert files[mask_file(2)] == "0000000000000110000000000\n"
    assert files["ue_imsi_slice.txt"] == "001010000000001::1\n"
    assert files["slice_scheduling_policy.txt"].split() == [f"{n}::0" for n in range(10)]


def test_a_freed_number_is_the_last_to_be_reused(cell):
    steps = [{f"s{n}": 1} for n in range(11)]
    numbers = [after(cell, *steps[: n + 1]).slices[0].number for n in range(11)]
    assert numbers == [1, 2, 3, 4, 5, 6, 7, 8, 9, 1, 2]


def test_a_slice_that_returns_gets_its_number_back(cell):
    slicing = after(cell, {"a": 1, "b": 1}, {"b": 1, "c": 1}, {"a": 1, "b": 1, "c": 1})
    assert {name: part.number for name, part in slices(slicing).items()} == {"a": 1, "b": 2, "c": 3}


def test_a_renamed_slice_keeps_the_number_that_its_ues_are_in(cell):
    demand = CellGrant((3,), {"ue1": "001010000000001"})
    assert slices(after(cell, {"old": demand}, {"another": 1, "new": demand}))["new"].number == 1


@st.composite
def divisions(draw):
    groups = draw(st.permutations([3] * 16 + [2]))
    names = draw(st.lists(st.sampled_from("abcdefghijkl"), min_size=1, max_size=9, unique=True))
    owners = names + [draw(st.sampled_from([*names, None])) for _ in groups[len(names) :]]
    owned = list(zip(owners, groups, strict=True))
    return {name: CellGrant([size for who, size in owned if who == name], {}) for name in names}


@settings(max_examples=40, deadline=None)
@given(steps=st.lists(divisions(), min_size=2, max_size=4))
def test_any_sequence_of_plans_is_exact_stable_and_never_overlaps(cell, steps):
    before, now = after(cell, *steps[:-1]), after(cell, *steps)
    old, new = unit(cell, before), unit(cell, now)
    middle = SERVICES["lte"].overlap(old, new)

    assert {share.slice: sorted(share.grains) for share in new.shares} == {
        name: sorted(demand.grains) for name, demand in steps[-1].items()
    }
    assert not masks(new)[0]
    assert all(a.isdisjoint(b) for a, b in combinations(masks(new), 2))
    assert masks(middle) == [a & b for a, b in zip(masks(old), masks(new), strict=True)]
    assert after(cell, *steps, steps[-1]) == now
    for name in slices(before).keys() & slices(now).keys():
        was, has = slices(before)[name], slices(now)[name]
        assert has.number == was.number
        whole, still = was.groups - {16}, has.groups - {16}
        assert whole <= still or still <= whole


def test_cells_share_no_identity_even_in_a_full_network(tmp_path):
    nodes = {f"edge{n}": node(X310, VIRTUAL, host=f"lab{n}") for n in range(4)}
    cells = number_cells(
        lab(tmp_path, nodes=nodes, lte={"network": "10.0.0.0/20"}), LteSection, {}
    ).values()
    for identity in ("pci", "id", "subnet"):
        assert len({getattr(cell, identity) for cell in cells}) == 8


def test_a_running_cell_keeps_its_number_when_radios_are_added(tmp_path):
    nodes = {f"edge{n}": node(host=f"lab{n}") for n in range(8)}
    testbed, place = (
        lab(tmp_path, nodes=nodes, lte={"network": "10.0.0.0/20"}),
        ("edge7", "192.0.2.10"),
    )
    assert [number_cells(testbed, LteSection, {place: n})[place].number for n in range(8)] == [
        *range(8)
    ]


def test_two_testbeds_with_the_same_nodes_get_different_subnets(tmp_path):
    [one], [other] = (
        number_cells(lab(tmp_path, name=name), LteSection, {}).values() for name in "ab"
    )
    assert not one.subnet.overlaps(other.subnet)
