"""Run the HiGHS solver within a time budget."""

from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from typing import Any

import highspy

from sledge.esp.time_budget import TimeBudget


def run(highs: Any, budget: TimeBudget, stage: str | None = None) -> None:
    """Search until done, or until the budget is spent. Report `stage` about once a second."""
    abandoned = Event()

    def poll(event: Any) -> None:
        if budget.spent or abandoned.is_set():
            event.interrupt()

    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("time_limit", budget.left)
    if budget.stop or (stage and budget.listener):
        highs.cbMipInterrupt.subscribe(poll)
    if stage and budget.listener:
        # In this thread, Ctrl-C would be raised inside a callback, where HiGHS swallows it.
        with ThreadPoolExecutor(1) as pool:
            try:
                search = pool.submit(highs.run)
                while not wait([search], timeout=1).done:
                    budget.report(stage)
            finally:
                abandoned.set()
        search.result()
    else:
        highs.run()
    highs.clearCallbacks()


def start_from(highs: Any, point: list[float]) -> None:
    solution = highspy.HighsSolution()
    solution.col_value = point
    highs.setSolution(solution)
