import pytest

from sledge import Client
from tests.server.conftest import lab, server  # noqa: F401


@pytest.fixture(autouse=True)
def _quick_polls_and_no_token(monkeypatch):
    monkeypatch.setattr("sledge.client.client._POLL_SECONDS", 0.05)
    monkeypatch.delenv("SLEDGE_TOKEN", raising=False)
    monkeypatch.delenv("SLEDGE_CA", raising=False)


@pytest.fixture
def alpha(lab):  # noqa: F811
    client = Client(lab.url, lab.alpha.token)
    yield client
    client.close()
