"""LTE's channel bandwidths and FDD bands, and the check that a carrier lies within a band."""

from typing import NamedTuple


class Bandwidth(NamedTuple):
    """One of LTE's six channel bandwidths."""

    megahertz: float
    sample_rate: str
    groups: tuple[int, ...]
    """The resource blocks in each RB group, which is the least that the scheduler gives out."""


BANDWIDTHS = {
    6: Bandwidth(1.4, "1.92e6", (1,) * 6),
    15: Bandwidth(3, "3.84e6", (2,) * 7 + (1,)),
    25: Bandwidth(5, "5.76e6", (2,) * 12 + (1,)),
    50: Bandwidth(10, "11.52e6", (3,) * 16 + (2,)),
    75: Bandwidth(15, "15.36e6", (4,) * 18 + (3,)),
    100: Bandwidth(20, "23.04e6", (4,) * 25),
}
"""By the number of resource blocks."""

EARFCN_STEP = 100e3
"""The distance in Hz from one EARFCN to the next."""

# Band 22 is left out because srsLTE places it 10 MHz too low, and band 29 has no uplink.
_FDD_BANDS = {
    1: range(600),
    2: range(600, 1200),
    3: range(1200, 1950),
    4: range(1950, 2400),
    5: range(2400, 2650),
    6: range(2650, 2750),
    7: range(2750, 3450),
    8: range(3450, 3800),
    9: range(3800, 4150),
    10: range(4150, 4750),
    11: range(4750, 4950),
    12: range(5010, 5180),
    13: range(5180, 5280),
    14: range(5280, 5380),
    17: range(5730, 5850),
    18: range(5850, 6000),
    19: range(6000, 6150),
    20: range(6150, 6450),
    21: range(6450, 6600),
    23: range(7500, 7700),
    24: range(7700, 8040),
    25: range(8040, 8690),
    26: range(8690, 9040),
    27: range(9040, 9210),
    28: range(9210, 9660),
    30: range(9770, 9870),
    31: range(9870, 9920),
}


def check_carrier(earfcn: int, prb: int) -> None:
    """Raise ValueError unless the whole carrier lies within the downlink of an FDD band."""
    band = next((band for band, earfcns in _FDD_BANDS.items() if earfcn in earfcns), None)
    if band is None:
        raise ValueError(
            f"{earfcn} is not in the downlink of an FDD band that srsLTE can use. "
            "Band 7, for example, is 2750 to 3449"
        )
    megahertz = BANDWIDTHS[prb].megahertz
    margin = round(1e6 * megahertz / EARFCN_STEP / 2)
    lowest, highest = _FDD_BANDS[band].start + margin, _FDD_BANDS[band].stop - margin
    if not lowest <= earfcn <= highest:
        remedy = f"Choose from {lowest} to {highest}" if lowest <= highest else "Lower prb"
        raise ValueError(f"puts part of a {megahertz:g} MHz carrier outside band {band}. {remedy}")
