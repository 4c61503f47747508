"""Under `serve`, a group is asked for, booked, evicted and undone as one."""

import pytest

from sledge import InputError
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking
from tests.server.crowded_lab import KEYS

HOUR = 3600


@pytest.fixture
def lab(stepped):
    """In d2, nodes c and d each have an X310 and five cores to give."""
    return stepped.start(**KEYS)


def edge_service(**keys):
    return {
        "cell": asking("lte", 24, "d2", **keys),
        "app": asking("container", 2, "d2", preset="small", beside="cell", **keys),
    }


def states(lab):
    return {name: each.state for name, each in lab.slices().items()}


def during(lab, start, end):
    return {"start": lab.at(start * HOUR), "end": lab.at(end * HOUR)}


def test_a_group_runs_together_and_loses_together(lab):
    answer = lab.put_group("demo", edge_service())
    assert answer["app"].allocation.keys() <= answer["cell"].allocation.keys()
    assert states(lab) == {"app": "running", "cell": "running"}

    assert lab.put("cheap", asking("lte", 100, "d2", value=1.5), "beta").state == "rejected"
    assert lab.put("dear", asking("lte", 100, "d2", value=3), "beta").state == "running"

    assert (lab.state("app"), lab.state("cell")) == ("evicted", "evicted")
    assert "cell, of its group demo, does not fit" in lab.slices()["app"].reason
    assert not lab.programs("app")
    lab.delete("cheap", "beta")
    lab.delete("dear", "beta")
    assert states(lab) == {"app": "running", "cell": "running"}


def test_a_booked_group_starts_together_on_the_same_node(lab):
    lab.put_group("demo", edge_service(**during(lab, 1, 2)))
    assert states(lab) == {"app": "booked", "cell": "booked"}
    lab.put("hog", asking("lte", 100, "d2", value=9), "beta")

    lab.start()
    lab.step_to(HOUR)

    assert states(lab) == {"app": "running", "cell": "running", "hog": "evicted"}
    assert lab.slices()["app"].allocation.keys() <= lab.slices()["cell"].allocation.keys()


def test_a_refused_group_keeps_nothing_and_learns_when_it_would_fit(lab):
    lab.put("theirs", asking("lte", 100, "d2", **during(lab, 1, 3)), "beta")

    with pytest.raises(ConflictError, match="cell") as refused:
        lab.put_group("demo", edge_service(**during(lab, 2, 3)))

    assert states(lab) == {"theirs": "booked"}
    assert refused.value.extra == {"earliest_start": lab.at(3 * HOUR)}
    sooner = {"start": lab.at(3 * HOUR - 1), "duration": "1h"}
    with pytest.raises(ConflictError):
        lab.put_group("demo", edge_service(**sooner))
    assert lab.put_group("demo", edge_service(**during(lab, 3, 4)))["app"].state == "booked"


def test_a_refused_change_leaves_all_the_members_as_they_were(lab):
    lab.put_group("demo", edge_service(preemptible=False))
    before = lab.programs("app") | lab.programs("cell")
    grown = edge_service(preemptible=False)
    grown["cell"]["demand"], grown["app"]["demand"] = {"d2": 30}, {"d2": 6}

    with pytest.raises(ConflictError):
        lab.put_group("demo", grown)

    assert sum(lab.slices()["cell"].allocation.values()) == 24
    assert lab.programs("app") | lab.programs("cell") == before


def test_a_member_that_fails_to_start_takes_its_group_with_it(lab, mock):
    lab.put("other", asking("container", 1, preset="small"))
    other = lab.programs("other")
    mock.fail("start", unit="*-app", times=None)

    lab.put_group("demo", edge_service())

    assert states(lab) == {"app": "failed", "cell": "failed", "other": "running"}
    assert not lab.programs("cell")
    mock.mend()
    for _ in range(4):
        lab.step(30)
    assert set(states(lab).values()) == {"running"}
    assert lab.programs("other") == other


def test_a_slice_cannot_be_beside_another_tenants_or_an_unknown_one(lab):
    lab.put("cell", asking("lte", 24, "d2"), "beta")
    errors = []
    for leader in ("cell", "none"):
        with pytest.raises(InputError, match="beside") as refused:
            lab.put("app", asking("container", 1, "d2", preset="small", beside=leader))
        errors.append(str(refused.value).replace(leader, "*"))
    assert errors[0] == errors[1]


def test_groups_are_asked_for_and_ended_in_one_call_each(server):
    lab = server.start(KEYS)
    asked = lab.alpha.call("PUT", "groups/demo", 200, json={"slices": edge_service()}).json()
    assert {each["state"] for each in asked["slices"].values()} == {"running"}
    lab.beta.put("same-name", asking("container", 1, preset="small", group="demo"))

    resized = {"cell": asking("lte", 30, "d2")}
    lab.alpha.call("PUT", "groups/demo", 200, json={"slices": resized})
    assert lab.alpha.slice("app")["state"] == "running"
    for body in ({}, {"slices": {}}, {"slices": {"cell": 1}}, {"slices": {"a": {"group": "b"}}}):
        lab.alpha.call("PUT", "groups/demo", 422, json=body)
    lab.beta.call("DELETE", "groups/demo?tenant=alpha", 404)

    ended = lab.alpha.call("DELETE", "groups/demo", 200).json()
    assert {name: each["state"] for name, each in ended["slices"].items()} == {
        "app": "withdrawn",
        "cell": "withdrawn",
    }
    assert [*lab.operator.get("slices")["slices"]] == ["same-name"]
    lab.alpha.call("DELETE", "groups/demo", 404)
