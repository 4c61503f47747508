"""Isolated containers, on a host with systemd, cgroup v2 and a login that is not root."""

import base64

import pytest

from tests.container import own_images
from tests.rigs.docker import busybox_archive
from tests.server.rig import Served

IMAGE, BUSYBOX, BEYOND = "own/busybox:1", "/srv/busybox/bin/busybox", "beyond"


@pytest.fixture
def served(lab, guest):
    archive = base64.b64encode(busybox_archive()).decode()
    guest.run("mkdir -p /srv/busybox && base64 -d | tar -xC /srv/busybox", stdin=archive)
    guest.run(f"tar -cC /srv/busybox . | docker import --change 'VOLUME /volume' - {IMAGE}")
    radio = {"model": "n210", "address": own_images.RADIO}
    node = {"cluster": "d1", "host": "guest", "cores": 1, "reserved_cores": 0}
    keys = {
        "ssh": {"config": guest.config, "timeout": 60},
        "nodes": {"edge1": node},
        "container": {"listen": own_images.NODE},
        "tenants": {"*": {"images": "own/*", "services": "container"}},
    }
    server = Served(lab.file, None)
    server.keys = keys
    server.edit()
    lab.run_playbook()
    assert lab.checks(expect=0)["isolation of containers"]["passed"]
    with own_images.surroundings(guest.run, BEYOND, BUSYBOX):
        yield server.start(keys | {"nodes": {"edge1": node | {"radios": [radio]}}}, sample=10)
        server.stop()


def test_networks_are_apart_and_all_writes_count(served, guest):
    """One test, since preparing the guest for each would take minutes."""
    own_images.check_networks(served, guest.run, BEYOND, BUSYBOX, IMAGE)
    for name in served.operator.get("slices")["slices"]:
        served.operator.delete(name, expect=None)
    own_images.check_storage(served, IMAGE, at_once=3)
