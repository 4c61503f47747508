"""serve over real SSH, with real containers."""

import sys

import pytest

from tests.rigs import docker
from tests.rigs.sshd import Sshd
from tests.rigs.waiting import eventually
from tests.server.rig import Served, cores

JOB = cores(0.5, "d1", size="320x180", realtime=True)


@pytest.fixture
def sshds(sshd, tmp_path):
    with Sshd(tmp_path / "second") as second:
        yield {"edge1": sshd, "edge2": second}


@pytest.fixture
def lab(tmp_path, name, image, sshds):
    nodes = {
        node: {
            "cluster": "d1",
            "host": f"lab-{node}",
            "ssh": {"config": sshd.config},
            "python": sys.executable,
            "cores": 1,
            "reserved_cores": 0,
        }
        for node, sshd in sshds.items()
    }
    served = Served(tmp_path / "lab.yaml", None)
    keys = {"name": name, "nodes": nodes, "transcode": {"image": image}}
    yield served.start(keys, grace=1, sample=0.25)
    served.stop()


def running(name):
    """The ID of each running container, by node."""
    live = (each for each in docker.containers(name) if each.status == "running")
    return {each.labels["sledge.node"]: each.id for each in live}


def test_a_killed_container_comes_back(lab, name):
    [node] = lab.alpha.put("job", JOB)["allocation"]
    [killed] = docker.containers(name)

    killed.kill()

    eventually(lambda: "restarted" in lab.alpha.story("job"), 120)
    assert running(name).keys() == {node}
    assert running(name)[node] != killed.id


def test_a_container_that_is_removed_or_given_more_is_put_right(lab, name):
    lab.alpha.put("job", JOB)

    docker.remove_containers(name)
    eventually(lambda: "restarted" in lab.alpha.story("job"), 120)
    [container] = docker.containers(name)
    container.update(cpu_quota=90_000)

    eventually(lambda: docker.containers(name)[0].attrs["HostConfig"]["CpuQuota"] == 50_000, 120)


def test_a_stopped_sshd_moves_its_slice_and_the_old_container_goes_on_its_return(lab, name, sshds):
    [home] = lab.alpha.put("job", JOB)["allocation"]
    [other] = sshds.keys() - {home}

    sshds[home].stop()
    eventually(lambda: "moved" in lab.alpha.story("job"), 120)
    assert lab.alpha.slice("job")["allocation"] == {other: 0.5}
    both = running(name)
    assert both.keys() == {home, other}

    sshds[home].start()
    eventually(lambda: lab.alpha.get("nodes")["nodes"][home]["state"] == "up", 120)
    assert [each.id for each in docker.containers(name)] == [both[other]]


def test_a_rental_expires(lab, name):
    lab.alpha.put("job", JOB | {"duration": "1h"})
    [container] = docker.containers(name)
    assert container.labels["sledge.slice"] == "job"

    lab.alpha.put("job", JOB | {"duration": "1s"})

    eventually(lambda: "expired" in lab.alpha.story("job"), 120)
    assert docker.containers(name) == []
