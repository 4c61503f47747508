"""Small scenarios on a testbed of two nodes."""

import yaml

from tests.rigs.labs import asking, lab, node

KEY, OPC = "5eed00112233445566778899aabbccdd", "0c0c0123456789abcdef0123456789ab"
SIM = {"imsi": "001010000000001", "key": KEY, "opc": OPC}


def write_lab(folder, **keys):
    nodes = {"edge1": node(1, "x310"), "edge2": node(2)}
    keys = {"lte": {"earfcn": 3400, "subscribers": {"ue1": SIM}}, "wifi": {}, **keys}
    return lab(folder / "lab.yaml", keys.pop("nodes", nodes), keys.pop("slices", {}), **keys)


def write_scenario(folder, events, **keys):
    """On lab.yaml, which is written too unless it is there."""
    if not (folder / "lab.yaml").exists():
        write_lab(folder)
    document = {"version": 1, "testbed": "lab.yaml", "duration": 30, "sample_every": 10}
    path = folder / "scenario.yaml"
    text = yaml.safe_dump(document | keys | {"events": events}, sort_keys=False, allow_unicode=True)
    path.write_text(text, encoding="utf-8")
    return path


def submit(at, **slices):
    return {"at": at, "submit": slices}


def job(cores, **keys):
    return asking("transcode", cores, **keys)


def cell(blocks, **keys):
    return asking("lte", blocks, subscribers=["ue1"], **keys)


def allocations(run, name):
    """At each event time, or None while the slice is not submitted."""
    return {e.at: e.slices[name]["allocation"] if name in e.slices else None for e in run.timeline}
