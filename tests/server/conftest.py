import pytest

from tests.server.rig import Served
from tests.server.stepped import Stepped


@pytest.fixture
def server(tmp_path, mock):
    """A server on the mock, yet to be started."""
    served = Served(tmp_path / "lab.yaml", mock)
    yield served
    served.stop()


@pytest.fixture
def lab(server):
    return server.start()


@pytest.fixture
def stepped(tmp_path, mock):
    """A control loop on the mock that the test drives, yet to be started."""
    loop = Stepped(tmp_path / "lab.yaml", mock)
    yield loop
    loop.stop()
