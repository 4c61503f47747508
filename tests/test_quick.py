"""Which tests `make quick` runs. Each of these looks at the marker that it has been given."""

import subprocess

import pytest


def launch():
    return lambda: subprocess.run(["true"], timeout=60)


@pytest.fixture
def launcher():
    return launch()


def test_one_that_starts_nothing_is_quick(request, mock):
    assert not request.node.get_closest_marker("slow")


def test_one_whose_fixtures_helper_starts_a_program_is_slow(request, launcher):
    assert request.node.get_closest_marker("slow")


@pytest.mark.quick
def test_one_that_is_marked_quick_stays_so(request, launcher):
    assert not request.node.get_closest_marker("slow")
