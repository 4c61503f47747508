"""A run that ends early leaves no host locked, however late that host answers."""

import threading

import pytest

from sledge import Controller, HostError, MockLab
from sledge.hosts import ConnectionPool
from sledge.hosts.transport.endpoint import Endpoint
from tests.rigs.labs import asking, lab, node
from tests.rigs.waiting import eventually


class Interrupted(MockLab):
    """A mock on which one login is interrupted while the others are still under way."""

    def __init__(self, folder):
        super().__init__(folder)
        self.may_answer = threading.Event()

    def connect(self, endpoint):
        if endpoint.host == "server1.example" and not self.may_answer.is_set():
            raise KeyboardInterrupt
        assert self.may_answer.wait(60)
        return super().connect(endpoint)


@pytest.fixture
def testbed(tmp_path):
    nodes = {"a": node(1), "b": node(2)}
    return lab(tmp_path / "lab.yaml", nodes, {"tc": asking("transcode", 1)})


@pytest.mark.parametrize("closed", [False, True])
def test_a_host_that_answers_after_an_interrupt_is_not_locked(tmp_path, testbed, closed):
    earlier = set(threading.enumerate())
    with Interrupted(tmp_path / "mock") as mock, Controller(mock) as first:
        with pytest.raises(KeyboardInterrupt):
            first.apply(testbed)
        if closed:
            first.close()
        mock.may_answer.set()
        eventually(lambda: set(threading.enumerate()) <= earlier)

        with Controller(mock, hold="the next run") as second:
            assert second.apply(testbed).changes


def test_a_closed_pool_refuses_to_dial(mock):
    pool = ConnectionPool(mock)
    session = pool.to(Endpoint("server1.example"))
    pool.close()

    eventually(lambda: not session.is_open)
    with pytest.raises(HostError, match="closed"):
        pool.to(Endpoint("server1.example"))


def test_a_closed_controller_can_be_used_again(mock, testbed):
    controller = Controller(mock)
    with controller:
        controller.apply(testbed)
    with controller:
        assert controller.status(testbed).healthy
