import os

import pytest

from tests.lte.real import real_host


@pytest.fixture
def real(tmp_path, name, netns, cache):
    """Makes a host with the real programs in the folder that an environment variable names."""

    def host(variable):
        if not (programs := os.environ.get(variable)):
            pytest.skip(f"{variable} does not name a folder with the real programs")
        return real_host(programs, cache.mkdir("fft-plans"), tmp_path, name, netns)

    return host
