"""Run a study's trials, and sum them up with confidence intervals."""

import csv
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from sledge.esp import solve
from sledge.esp.distributed.workers import InProcess, Workers
from sledge.experiments.instances import generate
from sledge.experiments.studies import Row, Study
from sledge.intervals import margin


@dataclass(frozen=True)
class Estimate:
    """One point of a plot: the mean over seeds, and half of its 95% confidence interval."""

    measure: str
    algorithm: str
    nodes: int
    x: float
    mean: float
    margin: float | None  # there is none from a single seed


def sweep(
    study: Study,
    seeds: Iterable[int],
    workers: Workers | None = None,
    on_trial: Callable[[int, int], None] = lambda done, total: None,
    *,
    as_printed: float | None = None,
) -> list[Row]:
    """One row for each algorithm in each trial. All but the times follow from the seeds.

    `as_printed` adds the paper's own MILP, with a limit of so many CPU seconds for each problem.
    """
    trials = [(study, *trial, as_printed) for trial in product(study.nodes, study.requests, seeds)]
    on_trial(0, len(trials))
    rows: list[Row] = []
    for done, found in enumerate((workers or InProcess()).map(_trial, trials), 1):
        rows += found
        on_trial(done, len(trials))
    return rows


def _trial(
    study: Study, nodes: int, requests: int, seed: int, as_printed: float | None
) -> list[Row]:
    solve(generate(1, 1), "v-esp")  # so that no algorithm is charged for loading the solver
    setting: Row = {"nodes": nodes, "requests": requests, "seed": seed}
    rows = list(study.trial(nodes, requests, seed))
    if study.printed and as_printed is not None:
        rows += study.printed(nodes, requests, seed, as_printed)
    return [setting | row for row in rows]


def estimates(study: Study, rows: Sequence[Row]) -> list[Estimate]:
    samples = defaultdict(list)
    for panel, row in product(study.panels, rows):
        point = panel.column, str(row["algorithm"]), int(row["nodes"]), float(row[study.x.column])
        samples[point].append(float(row[panel.column]))
    return [Estimate(*point, statistics.fmean(s), margin(s)) for point, s in samples.items()]


def write_csv(path: Path, rows: Sequence[dict[str, object]] | Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()})
