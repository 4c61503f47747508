"""The knapsack over the known cuts, as a linear or an integer program in HiGHS."""

import math
from collections.abc import Callable
from threading import Event
from typing import Any

import highspy
import numpy as np

from sledge.esp.continuous.clusters import Choice, Cuts
from sledge.esp.continuous.region import SLACK, Floats
from sledge.esp.highs import run, start_from
from sledge.esp.time_budget import TimeBudget

_MOST_COLUMNS = 10_000  # of an LP
_LARGEST_VALUE = 1e4  # values are scaled to this, since HiGHS's tolerances are absolute


class Relaxation:
    """A HiGHS model of the knapsack, which takes in new cuts before each solve."""

    def __init__(self, values: Floats, cuts: Cuts) -> None:
        self._cuts = cuts
        self._scale = float(values.max()) / _LARGEST_VALUE
        self._costs = -values / self._scale
        self._stride = math.ceil(len(values) / _MOST_COLUMNS)
        self._linear = self._model(self._stride)
        self._linear.setOptionValue("presolve", "off")

    def _model(self, stride: int) -> Any:
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        costs = self._costs[::stride]
        highs.setOptionValue("output_flag", False)
        highs.addVars(len(costs), np.zeros(len(costs)), (costs < 0).astype(float))
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        return highs

    def _add_new_cuts(self, highs: Any, stride: int) -> None:
        for row in self._cuts.rows[highs.getNumRow() :, ::stride]:
            columns = np.flatnonzero(row)
            highs.addRow(-np.inf, 1 + SLACK, len(columns), columns, row[columns])

    def fractional(self, lower: Floats, upper: Floats, budget: TimeBudget) -> tuple[Floats, Floats]:
        """The best admission in fractions, and the price that it puts on each known cut.

        Of very many requests, every n-th stands for n, and can be admitted n times. Prices from
        such a sample give a bound that is as valid, and nearly as tight.
        """
        highs, stride = self._linear, self._stride
        self._add_new_cuts(highs, stride)
        lower, upper = lower[::stride] * stride, upper[::stride] * stride
        highs.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper)
        # HiGHS counts the time of all runs of a model against its limit.
        highs.setOptionValue("time_limit", highs.getRunTime() + budget.left)
        highs.run()
        solution = highs.getSolution()
        prices = np.maximum(0, -np.array(solution.row_dual)) * self._scale
        fractions = np.zeros(len(self._costs))
        fractions[::stride] = np.clip(solution.col_value, 0, stride)
        return fractions, prices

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
        highs, refused = self._model(1), Event()

        def found(event: Any) -> None:
            if not on_admission(np.array(event.data_out.mip_solution) > 0.5):
                refused.set()

        def poll(event: Any) -> None:
            on_bound(-event.data_out.mip_dual_bound * self._scale)
            # Starting again means redoing the root, whose best admissions come at its end.
            if refused.is_set() and event.data_out.mip_node_count:
                event.interrupt()

        self._add_new_cuts(highs, 1)
        highs.changeColsIntegrality(
            len(start), np.arange(len(start)), np.ones(len(start), np.uint8)
        )
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.setOptionValue("mip_abs_gap", gap / self._scale)
        # The rows are tight already, so time is better spent on more branches.
        highs.setOptionValue("mip_pool_soft_limit", 1)
        highs.setOptionValue("mip_allow_cut_separation_at_nodes", False)
        highs.setOptionValue("mip_pscost_minreliable", 0)
        start_from(highs, start.astype(float).tolist())
        highs.cbMipImprovingSolution.subscribe(found)
        highs.cbMipInterrupt.subscribe(poll)
        run(highs, budget)
        return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and not refused.is_set()
