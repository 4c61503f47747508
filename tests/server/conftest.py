import pytest

from tests.server.rig import Served


@pytest.fixture
def server(tmp_path, mock):
    """A server on the mock, yet to be started."""
    served = Served(tmp_path / "lab.yaml", mock)
    yield served
    served.stop()


@pytest.fixture
def lab(server):
    return server.start()
