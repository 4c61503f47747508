"""Tenants of `serve` in one NR cell, on the mock."""

import json

from tests.lte.lab import SUBSCRIBERS
from tests.nr.lab import ask, node
from tests.rigs.waiting import eventually
from tests.server.rig import Served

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
