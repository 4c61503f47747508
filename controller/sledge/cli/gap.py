"""Tell the user of `plan` and `apply` how far the best admission may be from the optimum."""

import math
import time
from typing import TYPE_CHECKING

from sledge.cli import output

if TYPE_CHECKING:
    from sledge.control import Plan
    from sledge.esp import Progress

_FIRST_REPORT = 5  # seconds into the search. Each later one comes after twice as long


class GapReporter:
    """Prints the gap of a long search. Unless it is `limited`, this also says how to end it."""

    def __init__(self, *, limited: bool) -> None:
        self._limited = limited
        self._started: float | None = None
        self._due: float = _FIRST_REPORT

    def __call__(self, progress: "Progress") -> None:
        self._started = self._started or time.monotonic()
        seconds, value, bound = time.monotonic() - self._started, progress.value, progress.bound
        if seconds < self._due or value is None:
            return
        self._due = 2 * seconds
        gap = f" of at most {bound:.12g}, a gap of {1 - value / bound:.1%}" if bound else ""
        advice = (
            " A proof can take very long. To take the best so far, press Ctrl-C, which changes "
            f"nothing, and run again with --time-limit {math.ceil(seconds)}."
        )
        output.say(
            f"Still deciding after {seconds:.0f} s. The best admission so far is worth "
            f"{value:.12g}{gap}.{'' if self._limited else advice}"
        )


def unproven(plan: "Plan") -> str:
    """A remark on the plan's value, unless that is proven optimal."""
    solution = plan.solution
    if solution.status == "optimal":
        return ""
    # With `--maximise count`, the bound is on the count and not on the value.
    if solution.bound is None or not math.isclose(solution.value, plan.value):
        return " (not proven optimal)"
    return f" of at most {solution.bound:.12g} (not proven optimal)"
