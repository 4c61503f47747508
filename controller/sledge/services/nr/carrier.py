"""NR's bands and channel bandwidths, and how a share in whole percentages becomes RBs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sledge.services.usrp import Carrier


class Band(NamedTuple):
    """A band of 3GPP TS 38.104."""

    arfcns: range
    """The channel raster of its downlink."""
    duplex: float
    """How many MHz the uplink lies above the downlink. In a TDD band that is 0."""


BANDS = {
    1: Band(range(422000, 434001, 20), -190),
    2: Band(range(386000, 398001, 20), -80),
    3: Band(range(361000, 376001, 20), -95),
    5: Band(range(173800, 178801, 20), -45),
    7: Band(range(524000, 538001, 20), -120),
    8: Band(range(185000, 192001, 20), -45),
    20: Band(range(158200, 164201, 20), 41),
    25: Band(range(386000, 399001, 20), -80),
    28: Band(range(151600, 160601, 20), -55),
    71: Band(range(123400, 130401, 20), 46),
    78: Band(range(620000, 653333, 2), 0),
}

_PRBS = {15: {10: 52, 20: 106}, 30: {20: 51, 40: 106}}
"""A cell's resource blocks, by its subcarrier spacing in kHz and its width in MHz."""
_DATA_SHARE = 0.85
"""The part of a cell that is left for data by broadcasts and control channels."""


def hertz(arfcn: int) -> float:
    return 5e3 * arfcn if arfcn < 600_000 else 3e9 + 15e3 * (arfcn - 600_000)


def blocks_of(ratio: int, prbs: int) -> int:
    """The RBs that a gNB gives for a percentage of its `prbs`, rounded exactly as it rounds."""
    return int(ratio / 100 * prbs)


def ratio_for(blocks: int, prbs: int) -> int:
    """The least percentage that gives at least `blocks`."""
    return next(ratio for ratio in range(101) if blocks_of(ratio, prbs) >= blocks)


@dataclass(frozen=True)
class Channel:
    """A cell's band and width. It is FDD at 15 kHz, or TDD at 30 kHz."""

    band: int
    megahertz: float

    @property
    def tdd(self) -> bool:
        return not BANDS[self.band].duplex

    @property
    def spacing(self) -> int:
        """Of its subcarriers, in kHz."""
        return 30 if self.tdd else 15

    @property
    def widths(self) -> tuple[int, ...]:
        """The widths in MHz that its band allows."""
        return tuple(_PRBS[self.spacing])

    @property
    def prbs(self) -> int:
        return _PRBS[self.spacing][int(self.megahertz)]

    @property
    def admitted_prbs(self) -> int:
        """The RBs that slices may ask for in all.

        In a cell of over 100 RBs, some counts are no whole percentage, and a slice that asks for
        one gets an RB more. One RB is held back for as many such slices as could fit.
        """
        prbs, data = self.prbs, int(_DATA_SHARE * self.prbs)
        rounded_up = (n for n in range(1, data) if blocks_of(ratio_for(n, prbs), prbs) > n)
        return data - data // next(rounded_up, data + 1)

    def check(self, arfcn: int) -> None:
        """Raise ValueError unless the whole carrier lies in the band, on its channel raster."""
        raster, half = BANDS[self.band].arfcns, self.megahertz * 1e6 / 2
        margin = -int(-half // (hertz(raster[1]) - hertz(raster[0])))
        allowed = raster[margin:-margin]
        if arfcn not in allowed:
            raise ValueError(
                f"is not the centre of a {self.megahertz:g} MHz carrier in band {self.band}. "
                f"Choose from {allowed[0]} to {allowed[-1]}, in steps of {allowed.step}"
            )

    def carriers(self, arfcn: int) -> Iterator[Carrier]:
        centre, width = hertz(arfcn), self.megahertz * 1e6
        uplink = centre + 1e6 * BANDS[self.band].duplex
        yield Carrier(f"the downlink of ARFCN {arfcn}", "TX", centre, width)
        yield Carrier(f"the uplink of ARFCN {arfcn}", "RX", uplink, width)
