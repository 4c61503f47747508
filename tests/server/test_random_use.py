"""Seeded random use of the whole server, on the mock with a virtual clock.

A failure shows every step up to it. These variables change the run:

    SLEDGE_TEST_SEEDS=0-199       the seeds, or one seed
    SLEDGE_TEST_STEPS=300         the actions for each seed
    SLEDGE_TEST_CHECKS=a,b        only these of `checks.CHECKS`
    SLEDGE_TEST_WITHOUT=a,b       none of these of `trial.ACTIONS`
"""

import os

import pytest

from tests.server.crowded_lab import RecordingLab
from tests.server.random_use.checks import CHECKS
from tests.server.random_use.trial import Trial

FIRST, *LAST = map(int, os.environ.get("SLEDGE_TEST_SEEDS", "0-2").split("-"))
STEPS = int(os.environ.get("SLEDGE_TEST_STEPS", "70"))


def listed(variable):
    return [name for name in os.environ.get(variable, "").split(",") if name]


@pytest.fixture
def mock(tmp_path):
    with RecordingLab(tmp_path / "mock") as lab:
        yield lab


@pytest.mark.slow
@pytest.mark.timeout(120 + 3 * STEPS)
@pytest.mark.parametrize("seed", range(FIRST, max([FIRST, *LAST]) + 1))
def test_promises_hold_and_no_tenant_waits_for_another(stepped, seed):
    checks = listed("SLEDGE_TEST_CHECKS") or CHECKS
    trial = Trial(stepped, seed, checks, without=listed("SLEDGE_TEST_WITHOUT"))

    trial.run(STEPS)

    print(dict(trial.seen))
