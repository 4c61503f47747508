"""A Docker that has stopped or hangs holds up nothing but its containers."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.rigs.waiting import eventually
from tests.vm.guest import PATIENCE
from tests.vm.lab import actions, cache, transcoder


@contextmanager
def docker_stopped(guest):
    guest.run("systemctl stop docker.socket docker")  # the socket would start it again
    try:
        yield
    finally:
        guest.run("systemctl start docker")


@contextmanager
def docker_hung(guest):
    guest.run("systemctl kill --kill-who=main --signal=STOP docker")
    try:
        yield
    finally:
        guest.run("systemctl kill --kill-who=main --signal=CONT docker")


def requests_waiting_for_docker(guest):
    return int(guest.run("ss --unix --listening --no-header src /run/docker.sock").split()[2])


def test_with_docker_stopped_metrics_show_it_and_a_cache_can_change(lab, guest):
    lab.apply({"films": cache("10 MB"), "job": transcoder()})
    nginx = lab.processes()["nginx"]

    with docker_stopped(guest):
        assert lab.metric("sledge_node_up", "sledge_node_containers_visible") == [1, 0]

        lab.declare({"films": cache("20 MB"), "job": transcoder()})
        plan = lab.sledge("apply", "--json").json
        assert set(actions(plan).values()) == {"update"}
        assert not plan["slices"]["job"]["admitted"]
        assert "Docker does not answer" in " ".join(plan["warnings"])
        assert lab.metric("sledge_slice_cache_granted_bytes") == [20e6]
        assert lab.processes() == {"nginx": nginx}

    assert lab.metric("sledge_node_containers_visible") == [1]


def test_with_docker_hung_destroy_stops_the_rest_first_and_says_that_it_hangs(lab, guest):
    lab.apply({"films": cache(), "job": transcoder()})

    with docker_hung(guest), ThreadPoolExecutor() as pool:
        destroy = pool.submit(lab.sledge, "destroy", expect=1)
        eventually(lambda: requests_waiting_for_docker(guest) or destroy.done(), PATIENCE)
        assert lab.processes().keys() == {"ffmpeg"}
        assert "Docker hangs" in destroy.result().err

    lab.sledge("destroy")
    assert guest.run("docker ps --all --quiet") == ""
