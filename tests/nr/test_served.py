"""Tenants of `serve` in one NR cell, on the mock."""

import json

from tests.lte.lab import SUBSCRIBERS
from tests.nr.lab import ask, node
from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.server.rig import Served
from tests.server.stepped import Stepped

LAB = {
    "nodes": {"edge1": node()},
    "nr": {"arfcn": 368500},
    "subscribers": SUBSCRIBERS,
    "tenants": {"alpha": {"subscribers": ["ue1"]}, "beta": {"subscribers": ["ue2"]}},
}


def test_tenants_get_their_own_s_nssai_and_a_crashed_amf_is_repaired(tmp_path, mock):
    lab = Served(tmp_path / "lab.yaml", mock).start(LAB)
    try:
        lab.alpha.put("first", ask(26, "ue1"))
        lab.beta.put("second", ask(13, "ue2", traffic="upload"))
        assert lab.alpha.sees("first", "running")["s_nssai"] == "1-000001"
        assert lab.beta.sees("second", "running")["s_nssai"] == "1-000002"

        mock.crash("edge1", "amf-*")
        eventually(lambda: "restarted" in lab.beta.story("second"))
        assert lab.beta.sees("second", "running")["s_nssai"] == "1-000002"
        assert "second" not in json.dumps([lab.alpha.get("slices"), lab.alpha.get("events")])
    finally:
        lab.stop()


def test_a_booked_group_takes_its_share_from_a_rental_and_restarts_no_cell(tmp_path, mock):
    tenants = LAB["tenants"] | {"alpha": {"subscribers": ["ue1"], "max_advance": "1d"}}
    lab = Stepped(tmp_path / "lab.yaml", mock).start(**LAB | {"tenants": tenants, "lte": None})
    try:
        times = {"start": lab.at(3600), "duration": "1h"}
        edge = asking("transcode", 1, beside="phones", **times)
        lab.put_group("demo", {"phones": ask(26, "ue1", **times), "edge": edge})
        lab.put("small", ask(5), "beta")
        lab.put("large", ask(30, "ue2", value=50), "beta")
        cell = lab.programs("small")

        def states():
            return [lab.state(name) for name in ("phones", "edge", "small", "large")]

        assert states() == ["booked", "booked", "running", "running"]
        lab.step_to(3600)
        assert states() == ["running", "running", "running", "evicted"]
        assert lab.programs("phones") == cell
        lab.step_to(7200)
        assert (lab.state("large"), lab.programs("large")) == ("running", cell)
        assert lab.slices().keys() == {"small", "large"}
    finally:
        lab.stop()
