"""Fit admission's cost model, cores = idle * instances + per_unit * amount, to samples."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sledge.errors import SledgeError

_FEWEST_SAMPLES = 5
"""The samples that are needed at one amount for that amount to be used in the fit."""
_NARROWEST_RANGE = 1.25
_LEAST_SIGNIFICANCE = 4
"""The standard errors by which a cost must exceed 0. It is high, as samples are correlated."""
_WORST_MISFIT = 0.15
_COVERED = 0.95


class UnfitError(SledgeError):
    """The data cannot support a fit."""


class Point(NamedTuple):
    """One sample: the instances that ran, the amount granted and the cores used."""

    instances: float
    amount: float
    cores: float


@dataclass(frozen=True)
class Fit:
    """The fitted costs, and how well they describe the samples."""

    idle: float
    per_unit: float
    r_squared: float | None
    """The share of the variance that the line explains. None if there was only one amount."""
    scatter: float
    """The root mean square of the residuals, in cores."""
    shortfall: float
    """The margin with which the line lies above 95% of the samples."""
    samples: int
    amounts: tuple[float, ...]


def fit(points: Sequence[Point], *, divisible: bool = True) -> Fit:
    """Fit the costs by least squares, or raise UnfitError.

    Unless `divisible`, an instance gives one unit, and all of its cost is counted as idle.
    """
    counts = Counter(point[:2] for point in points)
    levels = sorted(level for level, count in counts.items() if count >= _FEWEST_SAMPLES)
    if not levels:
        raise UnfitError(f"no amount was held for {_FEWEST_SAMPLES} samples. Hold each for longer")
    each = [amount / instances for instances, amount in levels]
    if divisible and max(each) < _NARROWEST_RANGE * min(each):
        raise UnfitError(
            "idle and per-unit cost cannot be told apart, since the amount hardly changed. "
            "Replay a small one and a large one"
        )

    data = np.array([point for point in points if point[:2] in levels])
    given, cores = data[:, :2], data[:, 2]
    columns = [0, 1] if divisible else [0]
    costs = np.zeros(2)
    costs[columns] = np.linalg.lstsq(given[:, columns], cores)[0]
    if costs[0] < 0:  # an idle cost cannot be negative, so fit without one
        columns, costs = [1], np.array([0, np.linalg.lstsq(given[:, 1:], cores)[0][0]])
    expected = given @ costs
    residuals = cores - expected

    variance = residuals @ residuals / (len(cores) - len(columns))
    error = np.sqrt(variance * np.linalg.inv(given[:, columns].T @ given[:, columns])[-1, -1])
    if costs[columns[-1]] <= _LEAST_SIGNIFICANCE * error + 1e-12:
        raise UnfitError("its CPU use did not rise with the amount. Keep the slices busy")
    for level in levels:
        misfit = abs(residuals[(given == level).all(axis=1)].mean()) / cores.mean()
        if misfit > _WORST_MISFIT:
            raise UnfitError(
                f"its CPU use does not follow a line: at {level[1]:g} it is off by {misfit:.0%} "
                "of the mean. Keep the slices equally busy, and the node free of other work"
            )
    explains = len(levels) > 1 and cores.var() > 0
    return Fit(
        idle=float(costs[0]),
        per_unit=float(costs[1]),
        r_squared=float(1 - (residuals**2).mean() / cores.var()) if explains else None,
        scatter=float(np.sqrt((residuals**2).mean())),
        shortfall=max(float(np.quantile(cores / expected, _COVERED)) - 1, 0),
        samples=len(cores),
        amounts=tuple(sorted({amount for _, amount in levels})),
    )
