"""A pytest plugin that marks the tests which start other programs as `slow`, for `make quick`.

Starting `sledge-ctl`, an sshd, a container or a browser is most of what the tests cost. A test is
taken to do so if its code, its fixtures or the helpers that they name use one of `_LAUNCHERS`.
Mark a test `slow` by hand if it computes for over a second. Mark it `quick` if it starts a program
but is cheap, and covers what no other quick test does.
"""

import inspect

import pytest

_LAUNCHERS = {"subprocess", "docker", "Sshd", "sync_playwright", "LocalCluster"}


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        fixtures = item._fixtureinfo.name2fixturedefs.values()
        used = [item.function, *(definitions[-1].func for definitions in fixtures)]
        if not item.get_closest_marker("quick") and _LAUNCHERS & _names_used_by(used):
            item.add_marker("slow")


def _names_used_by(helpers):
    """The names in these functions and classes of the tests, and in those that they name."""
    names, seen = set(), set()
    while helpers:
        helper = inspect.unwrap(helpers.pop())
        if helper in seen or not helper.__module__.startswith("tests."):
            continue
        seen.add(helper)
        if inspect.isclass(helper):
            found = vars(helper).values()
        else:
            own = _names_in(helper.__code__)
            names |= own
            found = map(helper.__globals__.get, own)
        helpers += (each for each in found if inspect.isfunction(each) or inspect.isclass(each))
    return names


def _names_in(code):
    inner = (_names_in(each) for each in code.co_consts if inspect.iscode(each))
    return set(code.co_names).union(*inner)
