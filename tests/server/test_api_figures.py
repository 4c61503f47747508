"""What the API shows as free, and its explanations, checked against admission itself."""

import json
import threading

from sledge.server.api import answers
from tests.rigs.labs import asking, node
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores


def test_me_has_the_tenants_services_priority_and_advance(server):
    limits = {"services": ["transcode"], "priority": -1, "max_advance": "2d"}
    lab = server.start(LAB | {"tenants": {"alpha": limits}})

    alpha, beta = lab.alpha.get("me"), lab.beta.get("me")

    assert ([*alpha["services"]], alpha["priority"]) == (["transcode"], -1)
    assert (alpha["max_advance"], beta["max_advance"]) == (172_800, 0)
    assert {name for name, each in beta["services"].items() if not each["results"]} == {
        "lte",
        "nr",
        "wifi",
        "cache",
    }


def test_what_is_shown_as_free_is_admitted_and_a_step_more_is_not(server):
    lab = server.start(LAB | {"nodes": {"edge1": node(1, "x310")}})
    lab.beta.put("job", cores(4.1, "d1"))

    listed = lab.alpha.get("nodes")
    free = listed["clusters"]["d1"]["lte"]

    assert 0 < free < 50, "the node's CPU, and not its radio, is the limit"
    assert listed["nodes"]["edge1"]["resources"]["lte"]["free"] == free
    refusal = lab.alpha.put("cell", asking("lte", free + 1, value=0.1, if_it_fits=True), 409)
    assert refusal["largest_demand"] == {"d1": free}
    assert lab.alpha.put("cell", asking("lte", free, value=0.1))["admitted"]
    cpu = lab.alpha.get("nodes")["nodes"]["edge1"]["cpu"]
    assert (cpu.pop("capacity"), cpu["own"], round(sum(cpu.values()), 6)) == (5, 4.1, 5)
    assert min(cpu["collateral"], cpu["idle"]) > 0


def test_no_link_is_free_while_the_only_channel_is_in_use(server):
    lab = server.start(LAB | {"wifi": LAB["wifi"] | {"channels": [1]}})
    assert lab.alpha.get("nodes")["clusters"]["d2"]["wifi"] == 1

    lab.beta.put("link", asking("wifi", 1, client="viewer-beta"))

    listed = lab.alpha.get("nodes")
    assert listed["clusters"]["d2"]["wifi"] == 0
    assert listed["nodes"]["edge3"]["resources"]["wifi"]["free"] == 0


def test_nothing_is_free_on_a_node_that_is_silent_or_drained(server, mock):
    nodes = {"a": node(1), "b": node(2), "c": node(3, out_of_service=True)}
    lab = server.start({"nodes": nodes})
    mock.disconnect("server3.example")
    eventually(lambda: lab.alpha.get("nodes")["nodes"]["c"]["state"] != "up")
    assert lab.nobody.get("/healthz")["status"] == "ok"
    [home] = lab.alpha.put("job", cores(1, "d1"))["allocation"]
    assert lab.alpha.get("nodes")["clusters"]["d1"]["transcode"] == 9

    mock.disconnect(nodes[home]["host"])

    eventually(lambda: lab.alpha.get("nodes")["nodes"][home]["state"] == "silent")
    listed = lab.alpha.get("nodes")
    assert listed["clusters"]["d1"]["transcode"] == 5
    assert listed["nodes"]["c"]["out_of_service"]
    assert {listed["nodes"][n]["resources"]["compute"]["free"] for n in (home, "c")} == {0}


def test_capacity_is_worked_out_once_for_a_plan_and_holds_up_no_decision(lab, monkeypatch):
    plans, released, capacity_of = [], threading.Event(), answers.capacity_of

    def held(plan, *args, **options):
        plans.append(plan)
        assert released.wait(100)
        return capacity_of(plan, *args, **options)

    monkeypatch.setattr(answers, "capacity_of", held)
    reader = threading.Thread(target=lab.beta.get, args=["nodes"])
    reader.start()
    eventually(lambda: plans)
    assert lab.alpha.put("job", cores(1))["admitted"]
    released.set()
    reader.join()

    assert {lab.alpha.get("nodes")["clusters"]["d2"]["transcode"] for _ in range(5)} == {4}
    assert len(plans) == len({*map(id, plans)})


def test_an_explanation_gives_the_price_and_keeps_others_slices_private(lab):
    lab.beta.put("secret-one", cores(1.5, value=3.25))
    lab.beta.put("secret-two", cores(1.5, value=4.5))
    lab.alpha.put("small", cores(1, value=2))
    lab.alpha.put("big", cores(5))

    told, everything = (each.get("slices/big/explain") for each in (lab.alpha, lab.operator))

    assert (told["value_to_beat"], told["largest_demand"]) == (9.75, {"d2": 1})
    assert (told["would_evict"], told["would_evict_others"]) == (["small"], True)
    assert not any(word in json.dumps(told) for word in ("secret", "beta", "3.25", "4.5"))
    assert everything["would_evict"] == ["secret-one", "secret-two", "small"]
    assert not lab.alpha.put("big", cores(5, value=9.7))["admitted"]
    assert lab.alpha.put("big", cores(5, value=9.8))["admitted"]


def test_an_explanation_says_when_value_is_not_what_is_lacking(lab, mock):
    lab.alpha.put("huge", cores(6))
    mock.fail("start", unit="*doomed", times=None)
    lab.alpha.put("doomed", cores(1))

    assert lab.alpha.get("slices/huge/explain")["value_to_beat"] is None
    assert "doomed: is failed" in lab.alpha.get("slices/doomed/explain", 409)["detail"]
    assert lab.beta.get("slices/huge/explain", 404) == lab.beta.get("slices/hugs/explain", 404)
