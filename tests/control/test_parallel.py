"""Calls for many units share a bounded number of threads, and no site waits for another."""

import threading

import pytest

from sledge.control.parallel import in_parallel
from sledge.errors import HostError


def units(sites, each):
    return [(site, unit) for site in range(sites) for unit in range(each)]


def site_of(unit):
    return unit[0]


@pytest.mark.parametrize(("sites", "each", "most"), [(1, 1000, 128), (12, 100, 128), (150, 8, 150)])
def test_threads_do_not_grow_with_the_units(sites, each, most):
    threads, _ = in_parallel(lambda _: threading.current_thread(), units(sites, each), site=site_of)
    assert list(threads) == units(sites, each)
    assert len(set(threads.values())) <= most


def test_a_site_that_hangs_with_many_units_delays_no_other():
    others_done = threading.Semaphore(0)
    released = threading.Event()

    def step(unit):
        if unit == (0, 0):
            assert all(others_done.acquire(timeout=30) for _ in range(300))
            released.set()
        return released.wait(30) if site_of(unit) == 0 else others_done.release() or True

    results, _ = in_parallel(step, units(2, 300), site=site_of)
    assert list(results.values()) == [True] * 600


def test_a_failure_does_not_end_its_sites_queue():
    def step(unit):
        if unit[1] % 2:
            raise HostError("no")

    results, failures = in_parallel(step, units(130, 4), site=site_of)
    assert (len(results), len(failures)) == (260, 260)


def test_abandoning_returns_at_the_first_failure_and_begins_no_more():
    released, begun = threading.Event(), {}

    def step(unit):
        begun[unit] = threading.current_thread()
        if unit == (1, 0):
            raise HostError("no")
        released.wait(30)

    results, failures = in_parallel(step, units(2, 300), site=site_of, abandon=True)
    released.set()
    for thread in list(begun.values()):
        thread.join()
    assert (results, list(failures)) == ({}, [(1, 0)])
    assert len(begun) <= 129
