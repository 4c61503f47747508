"""Run the HiGHS solver within a time budget."""

import time
from typing import Any

import highspy

from sledge.esp.time_budget import TimeBudget


def run(highs: Any, budget: TimeBudget, stage: str | None = None) -> None:
    """Search until done, or until the budget is spent. Report `stage` about once a second."""
    next_report = time.monotonic() + 1

    def poll(event: Any) -> None:
        nonlocal next_report
        if stage and (now := time.monotonic()) >= next_report:
            next_report = now + 1
            budget.report(stage)
        if budget.spent:
            event.interrupt()

    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("time_limit", budget.left)
    if budget.stop or budget.listener:
        highs.cbMipInterrupt.subscribe(poll)
    highs.run()
    highs.clearCallbacks()


def start_from(highs: Any, point: list[float]) -> None:
    solution = highspy.HighsSolution()
    solution.col_value = point
    highs.setSolution(solution)
