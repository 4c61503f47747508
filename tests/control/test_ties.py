"""Slices that are tied by `group` or `beside` are admitted, explained and stopped together."""

import time
from datetime import UTC, datetime, timedelta

import pytest

from sledge import Controller, MockLab, Policy
from sledge.control import load_problem
from sledge.control.capacity import explain_slice
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, identities, lab, node

NODES = {"a": node(1), "b": node(2, "x310")}
DEMO = {
    "phones": asking("lte", 24, group="demo", value=2),
    "detector": asking("transcode", 2, group="demo", beside="phones", value=2),
}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


def admitted(plan):
    return {name for name, each in plan.slices.items() if each.admitted}


def rival(value):
    return {"rival": asking("lte", 48, tenant="beta", value=value)}


def test_a_group_wins_with_the_sum_of_its_values_and_is_evicted_whole(control, file, mock):
    plan = control.apply(lab(file, NODES, DEMO | rival(3)))
    assert admitted(plan) == {"phones", "detector"}
    assert plan.slices["detector"].allocation == {"b": 2}
    assert plan.to_dict()["slices"]["phones"]["group"] == "demo"

    plan = control.apply(lab(file, NODES, DEMO | rival(5)))

    assert admitted(plan) == {"rival"}
    assert ("b", "ffmpeg-detector") not in identities(mock)
    assert plan.slices["detector"].evicted
    assert plan.slices["detector"].reason == (
        "phones, of its group demo, does not fit: d1 has 2 RB free and 24 are needed "
        "(rival takes 48)"
    )


def test_a_members_price_is_what_the_rest_of_its_group_does_not_cover(control, file):
    explained = explain_slice(control.plan(lab(file, NODES, DEMO | rival(5))), "detector")
    assert (explained.value_to_beat, explained.would_evict) == (3, ("rival",))
    assert explained.largest_demand == {"d1": 0}


def test_no_value_wins_for_a_group_that_is_too_large(control, file):
    slices = DEMO | {"batch": asking("transcode", 9, group="demo")}
    explained = explain_slice(control.plan(lab(file, NODES, slices)), "phones")
    assert explained.value_to_beat is None
    assert "could not all run" in explained.obstacle
    assert "of its group demo, does not fit" in explained.reason


def test_groups_of_the_same_name_are_each_tenants_own(control, file):
    theirs = {"theirs": asking("transcode", 99, tenant="beta", group="demo")}
    assert admitted(control.plan(lab(file, NODES, DEMO | theirs))) == DEMO.keys()


def test_a_leader_does_not_need_its_follower(control, file):
    slices = {"phones": asking("lte", 24), "big": asking("transcode", 5, beside="phones")}
    plan = control.plan(lab(file, NODES, slices))
    assert admitted(plan) == {"phones"}
    assert plan.slices["big"].reason.startswith("it must be with phones on b: d1 has ")


def test_another_tenants_source_is_followed_but_not_named(control, file):
    def plan(cores):
        film = asking("transcode", cores, tenant="beta", output="dash")
        slices = {"film": film, "tv": asking("wifi", 1, source="film")}
        return control.plan(lab(file, {"a": node(1), "b": node(2, "n210")}, slices))

    assert plan(2).solution.allocation == {"film": {"b": 2}, "tv": {"b": 1}}
    assert plan(9).slices["tv"].cause == "it needs another tenant's slice, which is not admitted"


def test_an_expired_member_frees_its_group_but_not_its_follower(control, file):
    slices = {
        "old": asking("transcode", 1, group="demo", end="2020-01-01T00:00Z"),
        "mate": asking("transcode", 1, group="demo"),
        "follower": asking("transcode", 1, beside="old"),
    }
    plan = control.plan(lab(file, NODES, slices))
    assert admitted(plan) == {"mate"}
    assert plan.slices["follower"].reason == "it follows old, which is not admitted"


def test_a_job_that_is_done_frees_its_group_and_keeps_its_follower_on_its_node(file, tmp_path):
    film = asking("transcode", 5, once=True, output="mp4", group="demo")
    slices = {"film": film, "mate": asking("lte", 24, group="demo")}
    later = slices | rival(9) | {"reader": asking("transcode", 5, beside="film")}
    nodes, now = NODES | {"c": node(3)}, [time.time()]
    with MockLab(tmp_path / "timed", clock=lambda: now[0]) as mock, Controller(mock) as control:
        control.apply(lab(file, nodes, slices), Policy(avoid=frozenset({("film", "a")})))
        now[0] += 60
        plan = control.apply(lab(file, nodes, later))

    assert admitted(plan) == {"film", "reader", "rival"}
    assert plan.slices["film"].done
    assert plan.slices["reader"].allocation == {"c": 5}


def test_the_hosts_stop_a_follower_when_its_leader_ends(control, file, mock):
    end = datetime.now(UTC).replace(microsecond=0) + timedelta(hours=1)
    slices = {
        "film": asking("transcode", 1, output="dash", end=end.isoformat()),
        "tv": asking("wifi", 1, source="film"),
        "probe": asking("transcode", 1, beside="tv"),
        "other": asking("transcode", 1),
    }
    testbed = lab(file, {"a": node(1, "n210")}, slices)
    control.apply(testbed)

    ends = {name: each.expires_at for name, each in control.status(testbed).slices.items()}

    assert ends == {"film": end, "tv": end, "probe": end, "other": None}


def test_the_command_shows_groups_and_exports_a_problem_with_the_same_answer(file, tmp_path):
    lab(file, NODES, DEMO | rival(3))
    exported = tmp_path / "problem.json"
    assert "(group: demo" in sledge("plan", file, "--dry-run", "--export", exported).out
    assert load_problem(exported).request["detector"].beside == "phones"
    assert sledge("solve", exported, "--json").json["value"] == 4
