"""The keys `group` and `beside`, and the ties that a file may not ask for."""

import pytest

from sledge import InputError, load_testbed, with_slices
from sledge.control import read_slices
from tests.rigs.cli import write_testbed

NODES = {
    "a": {"cluster": "d1", "host": "a.example", "cores": 6},
    "b": {"cluster": "d2", "host": "b.example", "cores": 6},
}
JOB = {"service": "transcode", "demand": {"d1": 1}}
NOON, ONE, TWO = (f"2030-01-31T{hour}:00Z" for hour in (12, 13, 14))
GROUP, BESIDE, PINNED = {"group": "demo"}, {"beside": "first"}, {"preemptible": False}
HOUR = {"start": NOON, "end": ONE}


@pytest.fixture
def load(tmp_path):
    def load(first, second):
        slices = {"first": JOB | first, "second": JOB | second}
        return load_testbed(
            write_testbed(tmp_path / "lab.yaml", name="lab", nodes=NODES, slices=slices)
        )

    return load


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (GROUP, GROUP | BESIDE | {"end": ONE}),
        (GROUP | HOUR, GROUP | BESIDE | {"start": NOON, "duration": "1h"}),
        (GROUP | PINNED | {"end": ONE}, GROUP | PINNED | BESIDE),
        (GROUP, GROUP | {"tenant": "beta", "priority": 3}),
        ({"beside": "second"}, BESIDE),
        (HOUR, BESIDE),
        (PINNED, BESIDE | HOUR),
        ({"start": NOON, "end": TWO}, BESIDE | HOUR),
    ],
)
def test_ties_that_can_be_met_are_read(load, first, second):
    read = load(first, second).slices["second"]
    assert (read.group, read.beside) == (second.get("group"), second.get("beside"))


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        ({}, {"beside": "frist"}, 'beside: there is no slice "frist". Did you mean "first"?'),
        ({}, {"beside": "second"}, "beside: second cannot be beside itself"),
        ({"tenant": "beta"}, BESIDE, "beside: first is another tenant's slice"),
        ({}, BESIDE | {"demand": {"d2": 1}}, "beside: second asks in d2, and first does not"),
        (
            {"beside": "second"},
            BESIDE | {"demand": {"d1": 1, "d2": 1}},
            "beside: the circle second beside first beside second cannot be met",
        ),
        (GROUP, GROUP | {"priority": 1}, "priority: should be 0, as in first, since both are in"),
        (GROUP, GROUP | PINNED, "preemptible: should be true, as in first"),
        (GROUP, GROUP | HOUR, "start: should be left out"),
        (GROUP | HOUR, GROUP, "start: should be 2030-01-31"),
        (GROUP | HOUR, GROUP | {"start": NOON, "end": TWO}, "end: should be 2030-01-31"),
        (GROUP | HOUR, GROUP | {"start": NOON, "duration": "2h"}, "duration: should be 3600s"),
        ({}, BESIDE | HOUR, "beside: second is a booking, but first may be evicted"),
        (HOUR, BESIDE | PINNED, "beside: second is not preemptible, but first only starts at"),
        (HOUR, BESIDE | {"start": NOON, "end": TWO}, "beside: second is a booking, but first ends"),
        ({}, {"group": "a b"}, "group: should be a name"),
    ],
)
def test_a_tie_that_cannot_be_met_is_refused_at_its_key(load, first, second, said):
    with pytest.raises(InputError) as refused:
        load(first, second)
    [mistake] = refused.value.mistakes
    assert mistake.file.endswith("lab.yaml")
    assert mistake.line
    assert f"slices.second.{said}" in str(mistake)


def test_a_leader_with_a_mistake_is_not_also_called_unknown(load):
    with pytest.raises(InputError) as refused:
        load({"value": "much"}, BESIDE)
    assert [each.path for each in refused.value.mistakes] == [("slices", "first", "value")]


def test_slices_that_are_no_mapping_have_no_ties_to_check(tmp_path):
    file = write_testbed(tmp_path / "lab.yaml", name="lab", nodes=NODES, slices=["first"])
    with pytest.raises(InputError, match="slices: should be a mapping"):
        load_testbed(file)


def test_one_slice_may_name_a_leader_that_is_read_later_but_a_testbed_may_not(load):
    testbed, slices = load({}, {}), {"job": JOB | {"beside": "elsewhere"}}
    assert read_slices(testbed, slices)["job"].beside == "elsewhere"
    with pytest.raises(InputError, match='there is no slice "elsewhere"'):
        with_slices(testbed, slices)
