"""The baseline: equations (2) to (5) as printed, with a share for each request and node."""

import highspy
import numpy as np

from sledge.esp import Problem


def solve_as_printed(problem: Problem) -> float:
    """The optimum, from HiGHS with its default settings and no gap."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("parallel", "off")
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def row(lower: float, upper: float) -> int:
        highs.addRow(lower, upper, 0, [], [])
        return highs.getNumRow() - 1

    def column(value: float, upper: float, entries: dict[int, float]) -> int:
        highs.addCol(value, 0, upper, len(entries), list(entries), list(entries.values()))
        return highs.getNumCol() - 1

    budgets = {node.name: [row(-np.inf, c) for c in node.capacity] for node in problem.nodes}
    for request in problem.requests:
        demands = {cluster: row(0, 0) for cluster in request.demand}
        admitted = column(request.value, 1, {demands[k]: -a for k, a in request.demand.items()})
        highs.changeColIntegrality(admitted, highspy.HighsVarType.kInteger)
        for cluster, demand in demands.items():
            for node in problem.clusters[cluster]:
                costs = zip(budgets[node.name], problem.rates(node, request.type), strict=True)
                column(0, np.inf, {**dict(costs), demand: 1})
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(f"the baseline ended with {highs.getModelStatus()}")
    return highs.getObjectiveValue()
