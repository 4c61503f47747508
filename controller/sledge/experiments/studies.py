"""The paper's numerical studies: what each one varies, and what it measures."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, Literal

from sledge.esp import Algorithm, Problem, Solution, loads, solve
from sledge.esp.time_budget import TimeBudget
from sledge.experiments.instances import generate

Row = dict[str, str | float]
Name = Literal["fig7", "fig8", "fig9", "fig10", "fig11"]

_LOAD_PER_REQUEST = 8 / 70  # at which 75 nodes admit about a quarter of 70 requests
_REFERENCE_NODES = 75
_EPSILONS = (0.001, 0.01, 0.03, 0.1, 0.2, 0.3, 1.0)


@dataclass(frozen=True)
class PlotAxis:
    """One axis of a plot: a column of the results, and how to label it."""

    column: str
    label: str
    logarithmic: bool = False


@dataclass(frozen=True)
class Study:
    """One figure of the paper: the trial to run, the sizes to run it at, and what to plot."""

    title: str
    x: PlotAxis
    panels: tuple[PlotAxis, ...]
    trial: Callable[[int, int, int], Iterator[Row]]  # from nodes, requests and a seed
    nodes: tuple[int, ...]
    requests: tuple[int, ...]
    # Solves a trial's problem by the paper's MILP as printed. It also takes a limit in CPU seconds.
    printed: Callable[[int, int, int, float], Iterator[Row]] | None = None


def _instance(nodes: int, requests: int, seed: int, **options: Any) -> Problem:
    """A problem whose requests have the same mean size whatever `nodes` and `requests` are."""
    load = _LOAD_PER_REQUEST * requests * _REFERENCE_NODES / nodes
    return generate(nodes, requests, load=load, seed=seed, **options)


def _measure(problem: Problem, algorithm: Algorithm, epsilon: float = 0.1) -> tuple[Solution, Row]:
    started = time.thread_time()
    solution = solve(problem, algorithm, epsilon=epsilon)
    return solution, {
        "algorithm": algorithm,
        "value": solution.value,
        "admitted": len(solution.admitted),
        "admitted_percent": 100 * len(solution.admitted) / len(problem.requests),
        "cpu_seconds": time.thread_time() - started,
        "seconds": solution.seconds,
    }


class _CpuLimit(Event):
    """A stop signal that is set once this thread has used so many more CPU seconds."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = time.thread_time() + seconds

    def is_set(self) -> bool:
        return time.thread_time() > self._end


def solve_as_printed(problem: Problem, cpu_seconds: float = math.inf) -> tuple[list[str], bool]:
    """The requests that the paper's MILP admits, and whether HiGHS proved that in `cpu_seconds`.

    HiGHS has its default settings, except that it allows no gap.
    """
    from sledge.esp.formulation import Formulation
    from sledge.esp.pulp_solver import PulpSolver

    model = Formulation(problem)
    highs = PulpSolver("HiGHS", {"parallel": "off"})
    outcome = highs.run(model.lp, TimeBudget(stop=_CpuLimit(cpu_seconds)))
    found = outcome in ("optimal", "feasible")
    return [name for name, y in model.y.items() if found and y.value() > 0.5], outcome == "optimal"


def _measure_printed(problem: Problem, cpu_seconds: float) -> Row:
    cpu, wall = time.thread_time(), time.monotonic()
    admitted, proven = solve_as_printed(problem, cpu_seconds)
    return {
        "algorithm": "as-printed",
        "value": float(problem.worth(admitted)),
        "admitted": len(admitted),
        "admitted_percent": 100 * len(admitted) / len(problem.requests),
        "cpu_seconds": time.thread_time() - cpu,
        "seconds": time.monotonic() - wall,
        "proven": int(proven),
    }


def _coupling(nodes: int, requests: int, seed: int) -> Iterator[Row]:
    problem = _instance(nodes, requests, seed, types=("network", "compute"))
    algorithms: tuple[Algorithm, ...] = "o-esp", "coupling-blind"
    for algorithm in algorithms:
        solution, row = _measure(problem, algorithm)
        taken = loads(problem, solution)
        for z, resource in enumerate(problem.resources):
            ratios = (sum(taken[n.name][resource].values()) / n.capacity[z] for n in problem.nodes)
            row[f"worst_{resource}_ratio"] = max(ratios)
        yield row


def _admission(nodes: int, requests: int, seed: int, *, by_value: bool) -> Iterator[Row]:
    problem = _instance(nodes, requests, seed)
    algorithms: tuple[Algorithm, ...] = "o-esp", "v-esp", "dc-esp"
    for algorithm in algorithms:
        yield _measure(problem if by_value else problem.with_unit_values(), algorithm)[1]


def _admission_printed(
    nodes: int, requests: int, seed: int, cpu_seconds: float, *, by_value: bool
) -> Iterator[Row]:
    problem = _instance(nodes, requests, seed)
    yield _measure_printed(problem if by_value else problem.with_unit_values(), cpu_seconds)


def _similarity(nodes: int, requests: int, seed: int) -> Iterator[Row]:
    problem = generate(nodes, requests, seed=seed)
    exact, distributed = _measure(problem, "o-esp"), _measure(problem, "dc-esp")
    optimum = exact[0].value
    for epsilon in _EPSILONS:
        for solution, row in exact, _measure(problem, "v-esp", epsilon), distributed:
            yield _at_epsilon(row, epsilon, optimum, solution.details.get("virtual_nodes", nodes))


def _similarity_printed(nodes: int, requests: int, seed: int, cpu_seconds: float) -> Iterator[Row]:
    problem = generate(nodes, requests, seed=seed)
    row, optimum = _measure_printed(problem, cpu_seconds), solve(problem).value
    return (_at_epsilon(row, epsilon, optimum, nodes) for epsilon in _EPSILONS)


def _at_epsilon(row: Row, epsilon: float, optimum: float, nodes_seen: int) -> Row:
    percent = 100 * float(row["value"]) / optimum if optimum else 100
    return row | {"epsilon": epsilon, "optimality_percent": percent, "nodes_seen": nodes_seen}


_REQUESTS = PlotAxis("requests", "Requests")
_EPSILON = PlotAxis("epsilon", "ε", logarithmic=True)
_PERCENT = PlotAxis("admitted_percent", "Requests admitted (%)")
_CPU = PlotAxis("cpu_seconds", "CPU seconds", logarithmic=True)
_SWEEP = (10, 30, 50, 70)

STUDIES: dict[Name, Study] = {
    "fig7": Study(
        "Over-provisioning with and without coupling",
        _REQUESTS,
        (
            PlotAxis("worst_network_ratio", "RBs used ÷ available, worst node"),
            PlotAxis("worst_compute_ratio", "GIPS used ÷ available, worst node"),
        ),
        _coupling,
        (75,),
        _SWEEP,
    ),
    "fig8": Study(
        "Maximising the number of slices",
        _REQUESTS,
        (PlotAxis("admitted", "Requests admitted"), _PERCENT, _CPU),
        partial(_admission, by_value=False),
        (75, 150),
        _SWEEP,
        partial(_admission_printed, by_value=False),
    ),
    "fig9": Study(
        "Maximising profit",
        _REQUESTS,
        (PlotAxis("value", "Profit"), _PERCENT, _CPU),
        partial(_admission, by_value=True),
        (75, 150),
        _SWEEP,
        partial(_admission_printed, by_value=True),
    ),
    "fig10": Study(
        "Cost against ε",
        _EPSILON,
        (_CPU, PlotAxis("nodes_seen", "Nodes solved over", logarithmic=True)),
        _similarity,
        (75, 250),
        (70,),
        _similarity_printed,
    ),
    "fig11": Study(
        "Optimality against ε",
        _EPSILON,
        (PlotAxis("optimality_percent", "Value (% of the optimum)"),),
        _similarity,
        (75, 250),
        (70,),
        _similarity_printed,
    ),
}
