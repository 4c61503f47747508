"""What `plan` and `apply` say while a proof drags on, and when a time limit ends it."""

from types import SimpleNamespace

import pytest

from sledge.cli import gap
from sledge.esp import Progress, Solution


@pytest.mark.parametrize("limited", [False, True])
def test_a_long_search_shows_its_gap_at_growing_intervals(limited, monkeypatch, capsys):
    clock = SimpleNamespace(now=100)
    monkeypatch.setattr(gap, "time", SimpleNamespace(monotonic=lambda: clock.now))
    report = gap.GapReporter(limited=limited)
    for clock.now in range(100, 115):
        report(Progress("proving", 198, 200))
    first, second = capsys.readouterr().err.splitlines()
    assert "after 5 s" in first
    assert "after 10 s" in second
    assert "worth 198 of at most 200, a gap of 1.0%" in first
    assert ("--time-limit 5" in first) != limited


@pytest.mark.parametrize(
    ("status", "worth", "remark"),
    [
        ("optimal", 198, ""),
        ("feasible", 198, " of at most 200 (not proven optimal)"),
        ("feasible", 730, " (not proven optimal)"),  # the solver counted slices
    ],
)
def test_an_unproven_plan_is_given_with_its_bound(status, worth, remark):
    solution = Solution("o-esp", status, 198, 200, 1, {})
    assert gap.unproven(SimpleNamespace(solution=solution, value=worth)) == remark
