"""A small NR testbed."""

from sledge import load_testbed
from tests.lte.lab import SUBSCRIBERS
from tests.rigs.cli import write_testbed

X310 = {"model": "x310", "address": "192.0.2.10", "roles": ["nr"]}
VIRTUAL = {"model": "virtual", "roles": ["nr"]}


def node(*radios, **keys):
    return {"cluster": "d1", "host": "lab1", "cores": 6, "radios": radios or [X310], **keys}


def ask(blocks, *subscribers, **keys):
    return {"service": "nr", "demand": {"d1": blocks}, "subscribers": [*subscribers], **keys}


def lab(folder, slices=None, *radios, nr=None, **keys):
    """Write a testbed to `folder`, with one X310 unless told otherwise, and load it."""
    keys = {"nodes": {"edge1": node(*radios)}, "subscribers": SUBSCRIBERS, **keys}
    path = folder / "testbed.yaml"
    return load_testbed(
        write_testbed(path, nr={"arfcn": 368500, **(nr or {})}, slices=slices, **keys)
    )
