"""Steps that the mock is told to delay."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sledge import Controller, HostError, InputError, MockLab
from tests.rigs.labs import asking, lab, node, tasks
from tests.rigs.waiting import eventually


@pytest.fixture
def testbed(tmp_path):
    return lab(tmp_path / "lab.yaml", {"a": node(1)}, {"tc": asking("transcode", 1)})


@pytest.fixture
def slow_apply(mock, control, testbed):
    """An apply whose start lasts a minute, on a clock that stands still."""
    mock.clock = lambda: 1_800_000_000
    mock.delay("ready", node="a", seconds=60)
    with ThreadPoolExecutor(1) as pool:
        applying = pool.submit(control.apply, testbed)
        try:
            eventually(lambda: mock.delayed == 1)
            yield applying
        finally:
            mock.mend()


def test_a_slow_start_ends_when_the_clock_has_advanced(mock, slow_apply):
    mock.clock = lambda: 1_800_000_059
    assert mock.delayed == 1
    assert not slow_apply.done()

    mock.clock = lambda: 1_800_000_060

    assert mock.delayed == 0
    assert slow_apply.result(60).slices["tc"].admitted


def test_the_host_answers_other_calls_during_a_slow_start(mock, control, testbed, slow_apply):
    assert len(control.status(testbed).units) == len(tasks(mock)) == 1
    assert not slow_apply.done()


def test_mending_ends_a_slow_start(mock, slow_apply):
    mock.mend()

    assert mock.delayed == 0
    assert slow_apply.result(60).slices["tc"].admitted


def test_a_slow_start_can_end_in_a_failure(mock, slow_apply):
    mock.fail("ready", output="no such model")
    mock.clock = lambda: 1_800_000_060

    with pytest.raises(HostError, match="no such model"):
        slow_apply.result(60)


def test_a_delay_is_stored_for_other_processes_and_passes_on_the_real_clock(mock, testbed):
    mock.delay("ready", seconds=0.3)
    began = time.time()

    with MockLab(mock.folder) as other, Controller(other) as control:
        control.apply(testbed)

    assert time.time() - began >= 0.3
    with mock.world(save=False) as world:
        assert not world.state.delays


def test_an_unknown_step_cannot_be_delayed(mock):
    with pytest.raises(InputError, match='Did you mean "ready"'):
        mock.delay("redy", seconds=1)
