"""Priorities, services, growth on condition, and drained nodes."""

import pytest

from sledge import InputError
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import asking, node
from tests.server.rig import LAB, cores
from tests.server.stepped import owner

SAFE = {"services": ["transcode"], "priority": -1}


def test_many_small_bids_do_not_evict_a_higher_priority(stepped):
    lab = stepped.start(tenants={"*": SAFE}, slices={"own": cores(5, value=10)})

    assert {lab.put(f"bid{n}", cores(0.5, value=100)).state for n in range(3)} == {"rejected"}
    assert lab.story("own") == ["admitted"]


def test_a_tenant_can_set_neither_its_priority_nor_another_service(stepped):
    lab = stepped.start(tenants={"*": SAFE})

    with pytest.raises(ForbiddenError, match="priority: is set by the operator"):
        lab.put("job", cores(1, priority=0))
    with pytest.raises(ForbiddenError, match="must be one of your services: transcode"):
        lab.put("cell", asking("LTE", 6))
    assert lab.put("job", cores(1)).priority == -1


def test_growing_a_pin_is_no_way_round_priorities(stepped):
    tenants = {"*": SAFE | {"non_preemptible": True}}
    lab = stepped.start(tenants=tenants, slices={"own": cores(3)})
    lab.put("pin", cores(1, preemptible=False))

    with pytest.raises(ConflictError, match="does not fit"):
        lab.put("pin", cores(4, preemptible=False))
    assert lab.story("own") == ["admitted"]


def test_a_removed_tenant_gains_no_priority_service_or_booking(stepped):
    lab = stepped.start(tenants={"alpha": SAFE})
    lab.edit(tenants={"*": {"priority": 3, "max_advance": "1d"}})

    limits = lab.loop.reloader.latest.of("alpha")
    assert (limits.priority, limits.services, limits.max_advance) == (-1, ("transcode",), 0)


def test_growth_on_condition_keeps_the_old_size_and_says_what_fits(stepped):
    lab = stepped.start(slices={"own": cores(1, value=9)})
    lab.put("job", cores(2))
    programs = lab.programs("job")

    with pytest.raises(ConflictError, match=r"does not fit.*runs on as before") as caught:
        lab.put("job", cores(4.5, if_it_fits=True))
    assert caught.value.extra == {"largest_demand": {"d2": 4}}
    assert lab.slices()["job"].allocation == {"edge3": 2}
    assert lab.put("job", cores(4, if_it_fits=True)).allocation == {"edge3": 4}
    assert lab.programs("job") == programs


def test_a_new_request_on_condition_does_not_wait(stepped):
    lab = stepped.start()
    with pytest.raises(ConflictError):
        lab.put("job", cores(6, if_it_fits=True))
    assert not lab.slices()
    with pytest.raises(InputError, match="if_it_fits: should be true or false"):
        lab.put("job", cores(1, if_it_fits="yes"))


def test_the_condition_survives_a_kill_before_the_decision(stepped):
    lab = stepped.start()
    lab.put("job", cores(2))
    lab.requests.put(owner("alpha"), "job", cores(6, if_it_fits=True))

    assert lab.start().slices()["job"].allocation == {"edge3": 2}


def test_a_drained_node_stays_empty_until_its_key_is_removed(stepped):
    lab = stepped.start()
    for name in ("one", "two"):
        lab.put(name, cores(5, "d1"))

    lab.edit(nodes=LAB["nodes"] | {"edge2": node(2, "n210", out_of_service=True)})
    lab.start()
    [running, evicted] = sorted(lab.slices().values(), key=lambda each: not each.admitted)
    assert (running.allocation, evicted.state) == ({"edge1": 5}, "evicted")
    assert not lab.loop.view.by_machine["edge2"]

    lab.edit(nodes=LAB["nodes"])
    assert lab.slices()[evicted.name].allocation == {"edge2": 5}


def test_serve_warns_of_what_the_file_leaves_open(stepped, caplog):
    given = {"services": ["lte"], "priority": 0}
    stepped.start(tenants={"alpha": given, "beta": {"priority": -1}}, slices={"own": cores(1)})

    assert [message.partition(". ")[0] for message in caplog.messages if " can " in message] == [
        "beta can start a radio",
        "a tenant that is not listed can start a radio",
        "a tenant that is not listed can evict the file's slices (own)",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("tenants", "warnings"), [({}, 2), ({"*": SAFE}, 0)])
def test_token_create_warns_too(tmp_path, tenants, warnings):
    keys = LAB | {"tenants": tenants, "slices": {"own": cores(1)}}
    result = sledge("token", "create", write_testbed(tmp_path / "lab.yaml", **keys), "gamma")

    assert result.err.count("warning: gamma can ") == warnings
