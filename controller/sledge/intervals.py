"""The 95% confidence interval of a mean, for the studies and for sweeps."""

import math
import statistics
from collections.abc import Sequence

# Student's t at 97.5% for 1 to 9 degrees of freedom. Beyond, a series is right to three figures.
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)


def margin(sample: Sequence[float]) -> float | None:
    """Half of the interval's width. A single value has none."""
    if (freedom := len(sample) - 1) < 1:
        return None
    series = 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 2.556 / freedom**3
    t = _STUDENT[freedom - 1] if freedom <= len(_STUDENT) else series
    return t * statistics.stdev(sample) / math.sqrt(len(sample))
