"""Fit admission's cost model, cores = idle * instances + cost(amount), to samples.

The cost is a straight line if one describes the samples, and otherwise a curve with few points.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sledge.errors import SledgeError

Floats = NDArray[np.float64]
Points = tuple[tuple[float, float], ...]

_FEWEST_SAMPLES = 5
"""The samples that are needed at one amount for that amount to be used in the fit."""
_NARROWEST_RANGE = 1.25
_LEAST_SIGNIFICANCE = 4
"""The standard errors by which a cost must exceed 0. It is high, as samples are correlated."""
_WORST_MISFIT = 0.15
_CLOSE_MISFIT = 0.05
"""A curve that comes this close gets no further bend."""
_MOST_BENDS = 3
_MOST_CANDIDATES = 12
"""The amounts at which a bend is tried."""
_COVERED = 0.95


class UnfitError(SledgeError):
    """The data cannot support a fit."""


class Point(NamedTuple):
    """One sample: the instances that ran, the amount granted and the cores used."""

    instances: float
    amount: float
    cores: float


class _Curve(NamedTuple):
    idle: float
    points: Points
    expected: Floats
    """The cores that it gives for each sample."""


@dataclass(frozen=True)
class Fit:
    """The fitted costs, and how well they describe the samples."""

    idle: float
    per_unit: float
    """For a curve, the mean up to the largest amount."""
    r_squared: float | None
    """The share of the variance that the fit explains. None if there was only one amount."""
    scatter: float
    """The root mean square of the residuals, in cores."""
    shortfall: float
    """The margin with which the fit lies above 95% of the samples."""
    samples: int
    amounts: tuple[float, ...]
    curve: Points = ()
    """Amounts and the cores that they cost beyond idle, if no line describes the samples."""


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
    amounts = tuple(sorted({amount for _, amount in levels}))
    idle, per_unit = costs = _fit_line(given, cores, divisible)
    expected = given @ costs
    curve: Points = ()
    if divisible and _misfit(given, cores, expected)[0] > _WORST_MISFIT:
        idle, curve, expected = _fit_curve(given, cores, amounts)
        per_unit = curve[-1][1] / curve[-1][0]
    misfit, amount = _misfit(given, cores, expected)
    if misfit > _WORST_MISFIT:
        raise UnfitError(
            f"its CPU use follows neither a line nor a rising curve: at {amount:g} it is off by "
            f"{misfit:.0%} of the mean. Keep the slices equally busy, and the node free of "
            "other work"
        )
    squares = (cores - expected) ** 2
    explains = len(levels) > 1 and cores.var() > 0
    return Fit(
        idle=float(idle),
        per_unit=float(per_unit),
        r_squared=float(1 - squares.mean() / cores.var()) if explains else None,
        scatter=float(np.sqrt(squares.mean())),
        shortfall=max(float(np.quantile(cores / np.maximum(expected, 1e-9), _COVERED)) - 1, 0),
        samples=len(cores),
        amounts=amounts,
        curve=curve,
    )


def _fit_line(given: Floats, cores: Floats, divisible: bool) -> Floats:
    """The idle and the per-unit cost, for samples of instances and amounts."""
    columns = [0, 1] if divisible else [0]
    costs = np.zeros(2)
    costs[columns] = np.linalg.lstsq(given[:, columns], cores)[0]
    if costs[0] < 0:  # an idle cost cannot be negative, so fit without one
        columns, costs = [1], np.array([0, np.linalg.lstsq(given[:, 1:], cores)[0][0]])
    residuals = cores - given @ costs
    variance = residuals @ residuals / (len(cores) - len(columns))
    error = np.sqrt(variance * np.linalg.inv(given[:, columns].T @ given[:, columns])[-1, -1])
    if costs[columns[-1]] <= _LEAST_SIGNIFICANCE * error + 1e-12:
        raise UnfitError("its CPU use did not rise with the amount. Keep the slices busy")
    return costs


def _fit_curve(given: Floats, cores: Floats, amounts: Sequence[float]) -> _Curve:
    """The curve with the fewest bends that is close to the samples, or else the closest."""
    candidates = amounts[: -1 : math.ceil(len(amounts) / _MOST_CANDIDATES)]
    for count in range(min(len(candidates), _MOST_BENDS) + 1):
        ends = ([*bends, amounts[-1]] for bends in combinations(candidates, count))
        curves = (_through(given, cores, each) for each in ends)
        best = min(curves, key=lambda curve: float(((cores - curve.expected) ** 2).sum()))
        if _misfit(given, cores, best.expected)[0] <= _CLOSE_MISFIT:
            break
    return best


def _through(given: Floats, cores: Floats, ends: Sequence[float]) -> _Curve:
    """The least-squares curve whose segments end at these amounts, and never fall."""
    lengths = np.diff([0, *ends])
    covered = np.clip(given[:, 1:] - (np.array(ends) - lengths), 0, lengths)  # by segment
    terms = np.hstack([given[:, :1], covered])
    columns = list(range(terms.shape[1]))
    if np.linalg.matrix_rank(terms) < len(columns):
        # The first segment cannot be told from the idle cost. As idle, it is never too low.
        columns.remove(1)
    while (found := np.linalg.lstsq(terms[:, columns], cores)[0]).min() < 0:
        del columns[found.argmin()]
    costs = np.zeros(terms.shape[1])
    costs[columns] = found
    points = zip(ends, np.cumsum(costs[1:] * lengths).tolist(), strict=True)
    return _Curve(costs[0], tuple(points), terms @ costs)


def _misfit(given: Floats, cores: Floats, expected: Floats) -> tuple[float, float]:
    """The worst mean error at any one level, as a share of the mean use, and its amount."""
    errors = (cores - expected) / cores.mean()
    return max(
        (abs(float(errors[(given == level).all(axis=1)].mean())), float(level[1]))
        for level in np.unique(given, axis=0)
    )
