"""Amounts as they come from a notebook, a manual or another tool's screen."""

from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from sledge.testbed.quantities import BIT_RATE, CORES, HERTZ, MEGABYTES, SECONDS, lacks_unit


@pytest.mark.parametrize(
    ("measure", "spellings", "amount"),
    [
        (CORES, [np.int64(2), np.float32(2), np.uint8(2), "2 vCPUs"], 2),
        (CORES, [np.float32(0.1), Decimal("0.1"), Fraction(1, 10)], 0.1),
        (SECONDS, ["1h30m", "1 h 30 min", "1hr 29m 60s", "01:30:00", timedelta(hours=1.5)], 5400),
        (SECONDS, ["2w", "13d24h", "P2W", "p13dt24h", "14-0"], 14 * 86_400),
        (SECONDS, ["PT36H", "P1DT11H59M60S", "P1.5D", "1-12", "1-12:00", "1-12:00:00"], 129_600),
        (MEGABYTES, ["2Gi", "2048Mi", "2_048 MiB", "2G", "2g", "2048m", "2048M"], 2147.483648),
        (BIT_RATE, ["800k", "0.8M", "800 kb/s", "800 Kbits/sec", "800000", "800_000 bps"], 8e5),
        (HERTZ, ["10e6", "10M", "10 Msps", "10 MS/s", 10_000_000], 1e7),
    ],
)
def test_every_spelling_gives_the_same_amount(measure, spellings, amount):
    assert [measure.parse(each) for each in spellings] == [amount] * len(spellings)


@pytest.mark.parametrize(
    ("measure", "typed", "cause"),
    [
        (CORES, np.True_, "should be an amount"),
        (CORES, np.float64("nan"), "is not an amount"),
        (CORES, 2j, "should be an amount"),
        (CORES, "1 core 500m", "is not an amount"),
        (SECONDS, "1h30", "is not an amount"),
        (SECONDS, "1:30", "is not an amount .* Write 1h30m or 1m30s"),
        (SECONDS, "P1M", "is not an amount"),
        (SECONDS, "P", "is not an amount"),
        (SECONDS, "P1DT", "is not an amount"),
        (SECONDS, "1h30x", "has the wrong unit"),
        (SECONDS, "\N{MINUS SIGN}5s", "is negative"),
        (BIT_RATE, "2 MB/s", "has the wrong unit"),
        (BIT_RATE, "800", "needs a unit"),
        (HERTZ, "6", "needs a unit"),
    ],
)
def test_an_unclear_amount_is_refused(measure, typed, cause):
    with pytest.raises(ValueError, match=cause):
        measure.parse(typed)


def test_a_bare_number_can_be_told_from_one_with_a_unit():
    assert all(map(lacks_unit, [2, "2", " 2.5 ", np.int64(2)]))
    assert not any(map(lacks_unit, ["2h", "1h30m", "01:30:00", timedelta(hours=2), None]))
