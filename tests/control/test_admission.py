"""What is admitted, where, and why not."""

from dataclasses import replace

import pytest

from sledge import InputError, Policy, load_testbed, with_slices
from sledge.control.planning.decision import decide_offline
from sledge.services import SERVICES, Situation
from tests.rigs.labs import ARENA, asking, identities, lab, node


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


def admitted(plan):
    return {name for name, each in plan.slices.items() if each.admitted}


def test_the_most_valuable_set_wins_over_the_most_valuable_slice(control, file):
    slices = {
        "big": asking("transcode", 4, value=5),
        "left": asking("transcode", 2.5, value=3),
        "right": asking("transcode", 2.5, value=3),
    }
    plan = control.plan(lab(file, {"a": node(1)}, slices))

    assert (admitted(plan), plan.value) == ({"left", "right"}, 6)
    assert plan.slices["big"].reason == (
        "d1 has 0 cores free and 4 are needed (left takes 2.5, right takes 2.5)"
    )


def test_counting_admits_many_small_slices_instead(control, file):
    slices = {"big": asking("transcode", 5, value=9)} | {n: asking("transcode", 2) for n in "xy"}
    plan = control.plan(lab(file, {"a": node(1)}, slices), Policy(count=True))
    assert (admitted(plan), plan.value) == ({"x", "y"}, 2)


def test_a_radio_burns_cores_that_transcoding_cannot_have(control, file):
    nodes = {"a": node(1, "x310", collateral={"lte": {"cores": 0.02, "idle_cores": 0.72}})}
    cell = {"ls1": asking("lte", 24, value=10)}

    fits = control.plan(lab(file, nodes, cell | {"tc": asking("transcode", 3.8)}))
    over = control.plan(lab(file, nodes, cell | {"tc": asking("transcode", 3.81)}))

    assert admitted(fits) == {"ls1", "tc"}
    assert over.slices["tc"].reason == "d1 has 3.8 cores free and 3.81 are needed (ls1 takes 1.2)"


def test_grants_are_rounded_up_to_what_hardware_gives(control, file):
    slices = {"ls1": asking("lte", 22), "ls2": asking("lte", 25), "tc": asking("transcode", 0.333)}
    plan = control.plan(lab(file, {"a": node(1, "x310")}, slices))

    granted = {name: each.allocation["a"] for name, each in plan.slices.items()}
    assert granted in ({"ls1": 24, "ls2": 26, "tc": 0.34}, {"ls1": 23, "ls2": 27, "tc": 0.34})


def test_two_halves_of_a_cell_do_not_fit_in_whole_groups(control, file):
    slices = {"ls1": asking("lte", 25, value=2), "ls2": asking("lte", 25)}
    plan = control.plan(lab(file, {"a": node(1, "x310")}, slices))
    assert plan.slices["ls2"].reason == "d1 has 24 RB free and 25 are needed (ls1 takes 26)"


def test_storage_limits_a_radio_only_where_it_is_declared(control, file):
    slices = {"ls1": asking("lte", 24)}
    small = control.plan(lab(file, {"a": node(1, "x310", storage="100 MB")}, slices))

    assert small.slices["ls1"].reason.startswith("d1 has 100 MB free and 628.")
    assert admitted(control.plan(lab(file, {"a": node(1, "x310")}, slices))) == {"ls1"}


def test_a_cluster_without_the_radio_says_so(control, file):
    plan = control.plan(lab(file, {"a": node(1)}, {"ls1": asking("lte", 3)}))
    assert plan.slices["ls1"].reason == "no node in service in d1 can serve lte"


def test_a_radio_takes_the_role_that_is_worth_more_and_is_silent_without_one(control, mock, file):
    nodes = {"a": node(1, "x310 lte wifi")}

    def programs(cell, link):
        slices = {"ls1": asking("lte", 24, value=cell), "vs1": asking("wifi", 1, value=link)}
        plan = control.apply(lab(file, nodes, slices))
        return plan, {name.partition("-")[0] for at, name in identities(mock) if at == "a"}

    plan, running = programs(cell=2, link=1)
    assert "enb" in running
    assert plan.slices["vs1"].reason == "d1 has no radio free for wifi (held by ls1)"

    plan, running = programs(cell=1, link=2)
    assert running == {"wifi"}
    assert plan.slices["ls1"].evicted

    control.apply(lab(file, nodes, {}))
    assert not identities(mock)


def test_an_equal_newcomer_waits_and_gets_its_turn(control, file):
    nodes, job = {"a": node(1)}, asking("transcode", 4)
    control.apply(lab(file, nodes, {"zed": job}))

    assert control.apply(lab(file, nodes, {"abe": job, "zed": job})).changes == []
    assert admitted(control.apply(lab(file, nodes, {"abe": job}))) == {"abe"}


def test_a_running_slice_moves_only_to_let_more_value_in(control, mock, file):
    nodes = {"a": node(1, "x310"), "b": node(2)}
    control.apply(lab(file, {"a": nodes["a"]}, {"tc": asking("transcode", 5)}))
    assert control.apply(lab(file, nodes, {"tc": asking("transcode", 5)})).changes == []

    plan = control.apply(lab(file, nodes, {"tc": asking("transcode", 5), "ls": asking("lte", 24)}))
    assert admitted(plan) == {"tc", "ls"}
    assert "b" in plan.slices["tc"].allocation


def test_a_pin_protects_a_running_slice_but_gives_a_new_one_no_priority(control, file):
    nodes, pinned = {"a": node(1)}, {"keep": asking("transcode", 4, preemptible=False)}
    both = lab(file, nodes, pinned | {"rich": asking("transcode", 4, value=100)})
    assert admitted(control.plan(both)) == {"rich"}

    control.apply(lab(file, nodes, pinned))
    assert admitted(control.apply(both)) == {"keep"}


def test_a_pinned_slice_that_outgrows_its_cluster_is_left_running(control, mock, file):
    control.apply(lab(file, {"a": node(1)}, {"keep": asking("transcode", 4, preemptible=False)}))
    before = identities(mock)

    with pytest.raises(InputError, match=r"slices\.keep: is running and not preemptible"):
        control.apply(
            lab(file, {"a": node(1)}, {"keep": asking("transcode", 6, preemptible=False)})
        )
    assert identities(mock) == before


def test_a_slice_that_loses_its_place_by_growing_is_told_so(control, file):
    nodes, waiting = {"a": node(1)}, {"big": asking("transcode", 7)}
    control.apply(lab(file, nodes, {"tc": asking("transcode", 4)}))

    outbid = {"tc": asking("transcode", 4), "rich": asking("transcode", 4, value=9)}
    assert not control.plan(lab(file, nodes, outbid)).warnings
    for run in control.plan, control.apply:
        assert run(lab(file, nodes, waiting | {"tc": asking("transcode", 6)})).warnings == (
            "tc loses its place by growing: it had 4 cores in d1, and the 6 cores in d1 that it "
            "asks for cannot be admitted. You can ask for the old size again. With "
            "`preemptible: false`, such an edit is refused and the slice keeps running",
        )


@pytest.mark.parametrize("count", [False, True])
def test_many_small_bids_do_not_evict_a_higher_priority(control, file, count):
    nodes, own = {"a": node(1)}, {"own": asking("transcode", 5, priority=1)}
    control.apply(lab(file, nodes, own))
    bids = {f"bid{n}": asking("transcode", 0.5, value=2) for n in range(6)}

    plan = control.plan(lab(file, nodes, own | bids), Policy(count=count))

    assert admitted(plan) == {"own"}
    assert plan.slices["bid0"].reason == (
        "slices of higher priority come first: d1 has 0 cores free and 0.5 are needed (own takes 5)"
    )


def job(cores=1, **keys):
    return asking("container", cores, image="lab/job:1", **keys)


def test_memory_limits_containers_only_where_it_is_declared(control, file):
    slices = {"big": job(memory="3 GB", value=2), "other": job(memory="2 GB")}
    plan = control.plan(lab(file, {"a": node(1, memory="4 GB")}, slices))

    assert plan.nodes["a"].budgets["memory"].free == 1000
    assert plan.slices["other"].reason == (
        "d1 has 1000 MB of memory free and 2000 are needed (big takes 3000)"
    )
    mixed = {"a": node(1, memory="1 GB"), "b": node(2)}
    plan = control.plan(lab(file, mixed, slices))
    assert [each.allocation for each in plan.slices.values()] == [{"b": 1}] * 2
    assert "memory" not in plan.nodes["b"].budgets


def test_a_container_is_not_split_over_the_nodes_of_a_cluster(control, file):
    plan = control.plan(lab(file, {"a": node(1), "b": node(2)}, {"job": job(6)}))
    assert plan.slices["job"].reason == (
        "it must fit on one node of d1, and at best a has 5 cores free and 6 are needed"
    )


def test_results_that_are_left_behind_take_storage_but_evict_nothing(control, file, monkeypatch):
    nodes, old = {"a": node(1, storage="1 GB")}, {"old": job(storage="600 MB")}
    control.apply(lab(file, nodes, old))
    monkeypatch.setattr(Situation, "leftover", {"a": 700})

    plan = control.plan(lab(file, nodes, old | {"new": job(storage="100 MB")}))

    assert admitted(plan) == {"old"}
    assert plan.slices["new"].reason == (
        "d1 has 0 MB free and 100 are needed "
        "(old takes 600, results of ended slices take 700 until they are deleted)"
    )
    assert not admitted(control.plan(lab(file, nodes, {"old": job(storage="601 MB")})))


@pytest.fixture
def following(file, monkeypatch):
    """Admit slices on nodes of which only the last two have radios. `link` follows `film`."""
    monkeypatch.setattr(
        SERVICES["wifi"], "follows", lambda _, name: "film" if name == "link" else None
    )
    nodes = {"a": node(1), "b": node(2, "n210"), "c": node(3, "n210")}

    def decide(cores, avoid=(), running=(), **others):
        slices = {"film": asking("transcode", cores), "link": asking("wifi", 1), **others}
        situation = Situation(lab(file, nodes, slices), running)
        return decide_offline(situation, Policy(avoid=frozenset(avoid))).admission

    return decide


@pytest.mark.parametrize(("avoided", "home"), [("b", "c"), ("c", "b")])
def test_a_follower_is_placed_with_its_leader(following, avoided, home):
    allocation = following(1, avoid={("film", avoided)}).solution.allocation
    assert allocation == {"film": {home: 1}, "link": {home: 1}}


def test_a_newcomer_does_not_move_a_leader_away_from_its_follower(following):
    before = following(3, avoid={("film", "c")})
    only_on_b = {("new", "a"), ("new", "c")}
    after = following(3, only_on_b, before.units, new=asking("transcode", 3, priority=-1))
    assert after.solution.grants == before.solution.grants


def test_a_follower_that_cannot_be_with_its_leader_is_told_why(following):
    assert str(following(16).reasons["link"]).startswith("it needs film, which does not fit: d1")
    reason = following(5, avoid={("film", "a"), ("film", "b")}).reasons["link"]
    assert reason.cause.startswith("it must be with film on c: d1 has 0 cores free")


def test_the_order_of_the_file_does_not_change_the_plan(control):
    arena = load_testbed(ARENA)
    backwards = replace(with_slices(arena, dict(reversed(arena.slices.items()))))
    backwards = replace(backwards, nodes=dict(reversed(arena.nodes.items())))
    assert control.plan(backwards).slices == control.plan(arena).slices


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["v-esp", "dc-esp"])
def test_an_approximation_is_enforced_and_stays_put(control, algorithm):
    arena, policy = load_testbed(ARENA), Policy(algorithm)
    best = control.plan(arena).value

    plan = control.apply(arena, policy)

    assert plan.solution.algorithm == algorithm
    assert 0.8 * best <= plan.value <= best
    assert control.status(arena).healthy
    assert control.apply(arena, policy).changes == []
