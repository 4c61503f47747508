"""The knapsack over the known cuts, as a linear or an integer program in HiGHS."""

from collections.abc import Callable
from threading import Event
from typing import Any

import highspy
import numpy as np

from sledge.esp.continuous.clusters import Choice, Cuts
from sledge.esp.continuous.region import SLACK, Floats
from sledge.esp.highs import run, start_from
from sledge.esp.time_budget import TimeBudget

_LARGEST_VALUE = 1e4  # values are scaled to this, since HiGHS's tolerances are absolute


class Relaxation:
    """A HiGHS model of the knapsack, which takes in new cuts before each solve."""

    def __init__(self, values: Floats, cuts: Cuts) -> None:
        self._cuts = cuts
        self._scale = float(values.max()) / _LARGEST_VALUE
        self._costs = -values / self._scale
        self._columns = np.arange(len(values), dtype=np.int32)
        self._linear = self._model()
        self._linear.setOptionValue("presolve", "off")

    def _model(self) -> Any:
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        count = len(self._columns)
        highs.setOptionValue("output_flag", False)
        highs.addVars(count, np.zeros(count), (self._costs < 0).astype(float))
        highs.changeColsCost(count, self._columns, self._costs)
        return highs

    def _add_new_cuts(self, highs: Any) -> None:
        for row in self._cuts.rows[highs.getNumRow() :]:
            columns = self._columns[row > 0]
            highs.addRow(-np.inf, 1 + SLACK, len(columns), columns, row[columns])

    def fractional(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The best admission in fractions, and the price that it puts on each known cut."""
        highs = self._linear
        self._add_new_cuts(highs)
        highs.changeColsBounds(len(lower), self._columns, lower, upper)
        highs.run()
        solution = highs.getSolution()
        prices = np.maximum(0, -np.array(solution.row_dual)) * self._scale
        return np.clip(solution.col_value, 0, 1), prices

    def whole(
        self,
        start: Choice,
        gap: float,
        budget: TimeBudget,
        on_admission: Callable[[Choice], bool],
        on_bound: Callable[[float], None],
    ) -> bool:
        """Branch and cut until `on_admission` returns False, or time is up.

        Return whether it got to the end instead, with the last admission within `gap` of the best.
        """
        highs, refused = self._model(), Event()

        def found(event: Any) -> None:
            if not on_admission(np.array(event.data_out.mip_solution) > 0.5):
                refused.set()

        def poll(event: Any) -> None:
            on_bound(-event.data_out.mip_dual_bound * self._scale)
            # Starting again means redoing the root, whose best admissions come at its end.
            if refused.is_set() and event.data_out.mip_node_count:
                event.interrupt()

        self._add_new_cuts(highs)
        highs.changeColsIntegrality(len(start), self._columns, np.ones(len(start), np.uint8))
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("mip_abs_gap", gap / self._scale)
        highs.setOptionValue("mip_heuristic_effort", 0.3)
        start_from(highs, start.astype(float).tolist())
        highs.cbMipImprovingSolution.subscribe(found)
        highs.cbMipInterrupt.subscribe(poll)
        run(highs, budget)
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and not refused.is_set()
