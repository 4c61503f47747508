"""Waiting in ways that suit both an idle machine and a busy one."""

import time


def eventually(check, timeout=60):
    """What `check` returns once it is true."""
    deadline = time.monotonic() + timeout
    while not (result := check()):
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        time.sleep(0.05)
    return result


def timeouts(shortest):
    """Timeouts to try in turn, for a test that must wait one out after a step that fits within it.

    The first keeps the test short. The others are for a machine that is too busy for that step.
    """
    return shortest, 4 * shortest, 16 * shortest
