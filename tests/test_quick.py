"""Which tests `make quick` runs. Each of these looks at the marker that it has been given."""

import pytest


@pytest.fixture
def sshd():
    """Has the name of the fixture that starts one, which is all that counts."""


@pytest.fixture
def lab(sshd):
    pass


def test_one_that_starts_nothing_is_quick(request, mock):
    assert not request.node.get_closest_marker("slow")


def test_one_whose_fixture_needs_an_sshd_is_slow(request, lab):
    assert request.node.get_closest_marker("slow")
