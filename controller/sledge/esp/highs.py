"""Run the HiGHS solver within a time budget."""

from typing import Any

import highspy

from sledge.esp.time_budget import TimeBudget


def run(highs: Any, budget: TimeBudget) -> None:
    """Search until done, or until the budget is spent."""

    def poll(event: Any) -> None:
        if budget.spent:
            event.interrupt()

    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("time_limit", budget.left)
    if budget.stop:
        highs.cbMipInterrupt.subscribe(poll)
    highs.run()
    highs.clearCallbacks()


def start_from(highs: Any, point: list[float]) -> None:
    solution = highspy.HighsSolution()
    solution.col_value = point
    highs.setSolution(solution)
