import pytest

from tests.release.releases import RELEASES


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    """The commit of each recorded release."""
    return request.param
