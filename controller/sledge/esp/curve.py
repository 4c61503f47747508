"""Collateral that is not linear: a piecewise-linear function of a node's total of one type."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple


class Segment(NamedTuple):
    """A straight piece of a curve, between two totals."""

    start: float
    end: float
    load: float  # at its start
    slope: float

    @property
    def length(self) -> float:
        return self.end - self.start


@dataclass(frozen=True, slots=True)
class Curve:
    """What a node's total of `type` takes of `resource`, in place of its entry in `collateral`.

    It runs straight from zero through the `points`, and on at the last slope. A point is a total
    and its load. The totals rise and the loads never fall, so taking a grant away is always safe.
    """

    type: str
    resource: str
    points: tuple[tuple[float, float], ...]

    def segments(self, most: float = math.inf) -> Iterator[Segment]:
        """The straight pieces, up to a total of `most`."""
        for (start, load), (end, then) in pairwise([(0, 0), *self.points]):
            if start < most:
                until = most if end == self.points[-1][0] else min(end, most)
                yield Segment(start, until, load, (then - load) / (end - start))

    def at(self, total: float) -> float:
        """The load of `total`."""
        return sum(segment.slope * segment.length for segment in self.segments(total))

    def reach(self, load: float) -> float:
        """The largest total that takes no more than `load`. It may be infinite."""
        *_, last = (segment for segment in self.segments() if segment.load <= load * (1 + 1e-14))
        return last.start + max(0, load - last.load) / last.slope if last.slope else math.inf

    @property
    def least_rate(self) -> float:
        """The slope of the steepest line from zero that is nowhere above the curve."""
        *_, last = self.segments()
        return min(last.slope, *(load / total for total, load in self.points))
