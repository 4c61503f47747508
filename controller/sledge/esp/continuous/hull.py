"""Fenchel cuts: the facets of the convex hull of the sets of requests that fit in one cluster.

Where a cluster holds only a few large requests, an LP gains much from admitting fractions of them.
Those few can be listed, and the hull of the list removes that gain cluster by cluster. This is what
makes the bound tight when many clusters overlap.
"""

from typing import Any

import highspy
import numpy as np

from sledge.esp.continuous.region import SLACK, Floats, Region

_MOST_REQUESTS = 50  # so that a set is a whole number within a float's precision
_MOST_SETS = 50_000
_DIRECTIONS = 200  # of the planes that stand in for the region while sets are listed
_WORTH_CUTTING = 1.002


class Hull:
    """Finds cuts for one cluster. Like `rows`, each has a factor for every request."""

    def __init__(self, asking: Any, sets: Floats, rows: Floats) -> None:
        self._asking, self._sets = asking, sets
        self.rows = rows  # faces of the region that rule out every set that is not listed
        # The LP covers a fractional admission with as little weight on the sets as it can.
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.addVars(len(sets), np.zeros(len(sets)), np.full(len(sets), np.inf))
        highs.changeColsCost(len(sets), np.arange(len(sets)), np.ones(len(sets)))
        for holders in map(np.flatnonzero, sets.T):
            highs.addRow(0, np.inf, len(holders), holders, np.ones(len(holders)))
        self._highs = highs

    @classmethod
    def of(cls, region: Region, loads: Floats) -> "Hull | None":
        """The hull for requests with these `loads`, or None if too many sets of them fit."""
        asking = np.flatnonzero(loads.any(axis=1))
        if not 1 < len(asking) <= _MOST_REQUESTS:
            return None
        planes = _supporting_planes(region) @ loads.T
        sets = np.zeros((1, len(asking)))
        needed: list[int] = []
        for r in range(len(asking)):
            larger = sets.copy()
            larger[:, r] = 1
            broken = larger @ planes[:, asking].T > 1 + SLACK
            sets = np.vstack([sets, larger[~broken.any(axis=1)]])
            if len(sets) > _MOST_SETS:
                return None
            broken = broken[broken.any(axis=1) & ~broken.take(needed, axis=1).any(axis=1)]
            while len(broken):
                needed.append(int(broken.sum(axis=0).argmax()))
                broken = broken[~broken[:, needed[-1]]]
        return cls(asking, _maximal(sets), planes[needed])

    def cut(self, fractions: Floats) -> Floats | None:
        """A row that `fractions` violate and no set that fits does, or None if there is none."""
        count = len(self._asking)
        upper = np.full(count, np.inf)
        self._highs.changeRowsBounds(count, np.arange(count), fractions[self._asking], upper)
        self._highs.run()
        if self._highs.getObjectiveValue() < _WORTH_CUTTING:
            return None
        factors = np.round(np.maximum(0, self._highs.getSolution().row_dual), 9)
        row = np.zeros(len(fractions))
        # Scaling by the fullest set makes the row valid whatever the LP's tolerances were.
        row[self._asking] = factors / (self._sets @ factors).max()
        return row


def _supporting_planes(region: Region) -> Floats:
    """Rows with `row @ load <= 1` throughout the region, in directions that are spread evenly."""
    types = len(region.reach)
    directions = np.vstack(
        [np.eye(types), np.random.default_rng(0).dirichlet([1] * types, _DIRECTIONS)]
    )
    heights = np.array([region.farthest(each).sum(axis=0) @ each for each in directions])
    return np.asarray(directions[heights > 0] / heights[heights > 0, None])


def _maximal(sets: Floats) -> Floats:
    """Those of `sets` to which no request can be added."""
    bits = 1 << np.arange(sets.shape[1])
    masks = (sets @ bits).astype(np.int64)
    grown = masks[:, None] | bits
    return np.asarray(sets[~((grown != masks[:, None]) & np.isin(grown, masks)).any(axis=1)])
