"""A small LTE testbed, and ways to read what a host makes of it."""

from sledge import load_testbed
from sledge.services import SERVICES
from tests.rigs.cli import write_testbed

KEY = "00112233445566778899aabbccddeeff"
OPC = "0123456789abcdef0123456789abcdef"
SUBSCRIBERS = {f"ue{n}": {"imsi": f"00101000000000{n}", "key": KEY, "opc": OPC} for n in (1, 2, 3)}
X310 = {"model": "x310", "address": "192.0.2.10"}
VIRTUAL = {"model": "virtual", "roles": ["lte"]}


def node(*radios, **keys):
    return {"cluster": "d1", "host": "lab1", "cores": 6, "radios": radios or [X310], **keys}


def ask(blocks, *subscribers, **keys):
    return {"service": "lte", "demand": {"d1": blocks}, "subscribers": subscribers, **keys}


def lab(folder, slices=None, *, lte=None, nodes=None, **keys):
    """Write a testbed to `folder`, with one X310 unless `nodes` says otherwise, and load it."""
    path = write_testbed(
        folder / "testbed.yaml",
        nodes=nodes or {"edge1": node()},
        lte={"earfcn": 3400, "subscribers": SUBSCRIBERS, **(lte or {})},
        slices=slices,
        **keys,
    )
    return load_testbed(path)


def actions(plan):
    """What a plan does to each part of a cell: masks, epc, enb and ue."""
    return {change.unit.name.partition("-")[0]: change.action for change in plan.changes}


def findings(status):
    return " ".join(finding for unit in status.units for finding in unit.findings)


def readings(observed):
    """Each sample's value, by its metric's name and the values of its labels but the node."""
    return {
        (
            s.metric.name,
            *(value for key, value in sorted(s.labels.items()) if key != "node"),
        ): s.value
        for s in SERVICES["lte"].samples(observed)
    }


def downlink(control, testbed, name):
    """A slice's throughput on edge1 in Mbit/s, or None while it has no UE."""
    now = readings(control.sample(testbed, "edge1").units)
    if not now["sledge_slice_connected_ues", name]:
        return None
    key = "sledge_slice_throughput_bytes_per_second", "downlink", name
    return now.get(key, now.get((*key, "radio"))) * 8 / 1e6
