"""With `warm_up`, the events at 0 s are in force before the run's clock starts."""

import pytest

from sledge import InputError
from sledge.replay import clocks, load_scenario, replay
from tests.replay.scenarios import cell, submit, write_scenario


def test_on_a_real_clock_the_first_event_is_not_late(tmp_path, mock, monkeypatch):
    real_clock = clocks.start
    monkeypatch.setattr(clocks, "start", lambda _, *rest: real_clock(None, *rest))
    file = write_scenario(tmp_path, [submit(0, ls1=cell(24))], warm_up=0, duration=0.2)
    run = replay(load_scenario(file), tmp_path / "run", mock, report=False)

    [entry] = run.timeline
    assert (entry.late, entry.slices["ls1"]["admitted"]) == (0, True)


def test_a_warm_up_needs_an_event_at_0_s(tmp_path):
    with pytest.raises(InputError, match="warm_up: has nothing to warm up"):
        load_scenario(write_scenario(tmp_path, [submit(5, ls1=cell(24))], warm_up="10s"))
