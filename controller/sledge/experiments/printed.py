"""The paper's MILP as printed, equations (2) to (5): a share for each request and node."""

import math
import time
from typing import Any

import highspy
import numpy as np

from sledge.esp import Problem


def solve_as_printed(problem: Problem, cpu_seconds: float = math.inf) -> tuple[list[str], bool]:
    """The admitted requests, and whether HiGHS proved them optimal within `cpu_seconds`.

    HiGHS has its default settings, except that it allows no gap. The problem must be continuous.
    """
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def row(lower: float, upper: float) -> int:
        highs.addRow(lower, upper, 0, [], [])
        return int(highs.getNumRow()) - 1

    def column(value: float, upper: float, entries: dict[int, float]) -> int:
        highs.addCol(value, 0, upper, len(entries), list(entries), list(entries.values()))
        return int(highs.getNumCol()) - 1

    budgets = {node.name: [row(-np.inf, c) for c in node.capacity] for node in problem.nodes}
    admissions = {}
    for request in problem.requests:
        demands = {cluster: row(0, 0) for cluster in request.demand}
        admitted = column(request.value, 1, {demands[k]: -a for k, a in request.demand.items()})
        admissions[request.name] = admitted
        highs.changeColIntegrality(admitted, highspy.HighsVarType.kInteger)
        for cluster, demand in demands.items():
            for node in problem.clusters[cluster]:
                costs = zip(budgets[node.name], problem.rates(node, request.type), strict=True)
                column(0, np.inf, {**dict(costs), demand: 1})
    deadline = time.thread_time() + cpu_seconds

    def poll(event: Any) -> None:
        if time.thread_time() > deadline:
            event.interrupt()

    highs.cbMipInterrupt.subscribe(poll)
    highs.run()
    found = highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    point = highs.getSolution().col_value
    names = [name for name, admitted in admissions.items() if found and point[admitted] > 0.5]
    return names, highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
