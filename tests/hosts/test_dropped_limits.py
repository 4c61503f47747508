"""Where the kernel lacks a limit, Docker only warns. No such limit may pass as in force."""

import json
from dataclasses import replace

import pytest

from sledge import HostError
from sledge.hosts import Container, Cpus, Endpoint, Host, Share, Site, docker
from tests.rigs.labs import asking, lab, node, tasks

UNIT = Container(
    node="a",
    name="tc",
    service="transcode",
    image="ffmpeg",
    argv=("ffmpeg",),
    shares=(Share("tc", 1),),
    cpus=Cpus(0, 1),
    memory=32_000_000,
    pids=50,
)
LIMITS = {
    "CPU quotas": "CPU quota",
    "cpusets": "cpuset",
    "memory limits": "memory limit",
    "process limits": "limit on processes",
}


@pytest.fixture
def testbed(tmp_path):
    return lab(tmp_path / "lab.yaml", {"a": node(1)}, {"tc": asking("transcode", 1)})


@pytest.mark.parametrize("need", LIMITS)
def test_nothing_starts_on_an_engine_that_lacks_a_limit(mock, control, testbed, need):
    mock.lack("server1.example", need)
    assert [check.name for check in control.doctor(testbed) if not check.passed] == [need]
    with pytest.raises(HostError, match=rf"(?s){need}.*Nothing was changed"):
        control.apply(testbed)

    endpoint = Endpoint("server1.example")
    host = Host(Site("lab", "a", endpoint), mock.connect(endpoint))
    for step in host.start, host.update:
        with pytest.raises(HostError, match=f"Docker cannot enforce the {LIMITS[need]}:"):
            step(UNIT)
    assert tasks(mock) == []


@pytest.mark.parametrize(("key", "limit"), [("memory", "memory limit"), ("pids", "on processes")])
def test_a_limit_that_is_not_in_force_is_reported_and_repaired(mock, control, testbed, key, limit):
    control.apply(testbed)
    with mock.world() as world:
        [task] = world.state.machine("server1.example").containers.values()
        setattr(task, key, 0)
    [seen] = control.sample(testbed, "a").units
    assert getattr(seen.unit, key) is None
    assert control.status(testbed).states["tc"] != "running"
    [change] = control.apply(testbed).changes
    assert f"{limit} is not in force" in change.why
    assert control.status(testbed).healthy


def test_a_memory_limit_without_a_swap_limit_is_accepted():
    warning = (
        "Your kernel does not support swap limit capabilities or the cgroup is not mounted. "
        "Memory limited without swap."
    )
    sent = []

    def engine(*request):
        sent.append(json.loads(request[2]))
        return 200, json.dumps({"Warnings": [warning]})

    docker.update(engine, "tc", UNIT)
    assert sent[0]["Memory"] == UNIT.memory


def test_a_port_on_an_address_that_the_host_lacks_names_the_key():
    def engine(method, path, body):
        if path.endswith("/start"):
            cause = "listen tcp4 10.88.0.1:20000: bind: cannot assign requested address"
            return 500, json.dumps({"message": cause})
        return 200, json.dumps({"ApiVersion": "1.41", "Id": "tc"})

    unit = replace(UNIT, network=True, ports={"80/tcp": ("10.88.0.1", 20000)})
    with pytest.raises(HostError, match=r"requested address\. Set container\.listen"):
        docker.start(
            engine, "tc", unit, {}, docker.Prepared(unit.image, None, "bridge"), lambda: True
        )
