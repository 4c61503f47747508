"""Run the HiGHS solver within a time budget."""

from typing import Any

import highspy

from sledge.esp.time_budget import TimeBudget


def run(highs: Any, budget: TimeBudget, branches: int | None = None) -> None:
    """Search until done, or the budget is spent, or so many `branches` have been tried."""

    def poll(event: Any) -> None:
        # HiGHS has a limit on branches of its own, whose status PuLP 3 does not know.
        if budget.spent or (branches and event.data_out.mip_node_count >= branches):
            event.interrupt()

    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("time_limit", budget.left)
    if budget.stop or branches:
        highs.cbMipInterrupt.subscribe(poll)
    highs.run()
    highs.clearCallbacks()


def start_from(highs: Any, point: list[float]) -> None:
    solution = highspy.HighsSolution()
    solution.col_value = point
    highs.setSolution(solution)
