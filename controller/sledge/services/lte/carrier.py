"""LTE's channel bandwidths and FDD bands, and where in a band a carrier lies."""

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
"""The bandwidths, by their number of resource blocks."""

EARFCN_STEP = 100e3
"""The distance in Hz from one EARFCN to the next."""


class _Band(NamedTuple):
    """An FDD band of 3GPP TS 36.101."""

    earfcns: range
    """The EARFCNs of its downlink. Its uplink has the same number."""
    downlink: float
    """Where the downlink begins, in MHz."""
    uplink: float
    first_uplink_earfcn: int


# Band 22 is left out because srsLTE places it 10 MHz too low, and band 29 has no uplink.
_FDD_BANDS = {
    1: _Band(range(600), 2110, 1920, 18000),
    2: _Band(range(600, 1200), 1930, 1850, 18600),
    3: _Band(range(1200, 1950), 1805, 1710, 19200),
    4: _Band(range(1950, 2400), 2110, 1710, 19950),
    5: _Band(range(2400, 2650), 869, 824, 20400),
    6: _Band(range(2650, 2750), 875, 830, 20650),
    7: _Band(range(2750, 3450), 2620, 2500, 20750),
    8: _Band(range(3450, 3800), 925, 880, 21450),
    9: _Band(range(3800, 4150), 1844.9, 1749.9, 21800),
    10: _Band(range(4150, 4750), 2110, 1710, 22150),
    11: _Band(range(4750, 4950), 1475.9, 1427.9, 22750),
    12: _Band(range(5010, 5180), 729, 699, 23010),
    13: _Band(range(5180, 5280), 746, 777, 23180),
    14: _Band(range(5280, 5380), 758, 788, 23280),
    17: _Band(range(5730, 5850), 734, 704, 23730),
    18: _Band(range(5850, 6000), 860, 815, 23850),
    19: _Band(range(6000, 6150), 875, 830, 24000),
    20: _Band(range(6150, 6450), 791, 832, 24150),
    21: _Band(range(6450, 6600), 1495.9, 1447.9, 24450),
    23: _Band(range(7500, 7700), 2180, 2000, 25500),
    24: _Band(range(7700, 8040), 1525, 1626.5, 25700),
    25: _Band(range(8040, 8690), 1930, 1850, 26040),
    26: _Band(range(8690, 9040), 859, 814, 26690),
    27: _Band(range(9040, 9210), 852, 807, 27040),
    28: _Band(range(9210, 9660), 758, 703, 27210),
    30: _Band(range(9770, 9870), 2350, 2305, 27660),
    31: _Band(range(9870, 9920), 462.5, 452.5, 27760),
}


def check_carrier(earfcn: int, prb: int) -> None:
    """Raise ValueError unless the whole carrier lies within the downlink of an FDD band."""
    band = _band_of(earfcn)
    earfcns = _FDD_BANDS[band].earfcns
    megahertz = BANDWIDTHS[prb].megahertz
    margin = round(1e6 * megahertz / EARFCN_STEP / 2)
    lowest, highest = earfcns.start + margin, earfcns.stop - margin
    if not lowest <= earfcn <= highest:
        remedy = f"Choose from {lowest} to {highest}" if lowest <= highest else "Lower prb"
        raise ValueError(f"puts part of a {megahertz:g} MHz carrier outside band {band}. {remedy}")


def carrier_centres(earfcn: int) -> tuple[float, float]:
    """The centres in Hz of a downlink, and of the uplink that is paired with it."""
    band = _FDD_BANDS[_band_of(earfcn)]
    offset = (earfcn - band.earfcns.start) * EARFCN_STEP
    return 1e6 * band.downlink + offset, 1e6 * band.uplink + offset


def uplink_centre(uplink_earfcn: int) -> float | None:
    """The centre in Hz of an uplink, or None if no band's uplink has this EARFCN."""
    for band in _FDD_BANDS.values():
        if 0 <= (steps := uplink_earfcn - band.first_uplink_earfcn) < len(band.earfcns):
            return 1e6 * band.uplink + steps * EARFCN_STEP
    return None


def _band_of(earfcn: int) -> int:
    for number, band in _FDD_BANDS.items():
        if earfcn in band.earfcns:
            return number
    raise ValueError(
        f"{earfcn} is not in the downlink of an FDD band that srsLTE can use. "
        "Band 7, for example, is 2750 to 3449"
    )
