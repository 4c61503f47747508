"""The keys of the nr section, and of an NR slice."""

from collections.abc import Iterator
from ipaddress import IPv4Network
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from sledge.services.cellular.cell import Cell
from sledge.services.cellular.settings import CellSection, CellSlice, Gain, Program
from sledge.services.nr.carrier import BANDS, Channel
from sledge.services.nr.gnb_options import GnbOptions
from sledge.services.usrp import Carrier
from sledge.testbed import Radio
from sledge.testbed.fields import (
    ANY_CASE,
    Count,
    Hertz,
    OpenToTenants,
    Text,
    matching,
    respelled,
)
from sledge.testbed.radio_models import Gains

_WITHOUT_N = respelled(lambda band: band.strip().lower().removeprefix("n"))


class NrSection(CellSection):
    """The `nr` section of a testbed file."""

    key = "nr"
    testbed_wide = frozenset({"network"})
    hints = {
        "subscribers": "Put it at the top of the file.",
        "subscribers_file": "Put it at the top of the file.",
        "dl_arfcn": 'Did you mean "arfcn"?',
        "prb": "Give the cell's bandwidth instead.",
        "dnn": 'Did you mean "apn"?',
    }

    band: Annotated[Count, _WITHOUT_N] = 3
    bandwidth: Hertz | None = Field(default=None, validate_default=True)
    """Left out, it is the narrowest that the band allows."""
    arfcn: Count | None = None
    """The centre of the downlink."""
    tx_gain: Gain | None = None
    rx_gain: Gain | None = None
    """A gain that the file leaves out is the default of the radio's model."""
    for_srsue: bool = False
    """Whether a cell on a USRP keeps to what srsue can do. A virtual cell always does."""
    options: GnbOptions = {}

    gnb: Program = "gnb"
    open5gs: Annotated[Text, matching(r"/.*", "an absolute path")] | None = None
    """The folder of Open5GS's programs. Left out, they are on root's PATH."""
    mongod: Program = "mongod"
    network: IPv4Network = IPv4Network("10.176.0.0/12")

    @property
    def channel(self) -> Channel:
        assert self.bandwidth
        return Channel(self.band, self.bandwidth / 1e6)

    def gains(self, radio: Radio) -> Gains:
        """The gains of the gNB that drives `radio`. On ZeroMQ, any gain would clip the samples."""
        if not radio.usrp:
            return Gains(0, 0)
        tx, rx = radio.usrp.lte_gains
        return Gains(
            tx if self.tx_gain is None else self.tx_gain,
            rx if self.rx_gain is None else self.rx_gain,
        )

    def core_program(self, function: str) -> str:
        """The program of one of Open5GS's network functions, such as "amf"."""
        name = f"open5gs-{function}d"
        return f"{self.open5gs.rstrip('/')}/{name}" if self.open5gs else name

    def carriers(self) -> Iterator[tuple[str, Carrier]]:
        if self.arfcn is not None:
            yield from (("arfcn", each) for each in self.channel.carriers(self.arfcn))

    @field_validator("band")
    @classmethod
    def _is_known(cls, band: int) -> int:
        if band not in BANDS:
            raise ValueError(f"should be one of {', '.join(map(str, BANDS))}")
        return band

    @field_validator("bandwidth")
    @classmethod
    def _suits_the_band(cls, hertz: float | None, info: ValidationInfo) -> float | None:
        if (band := info.data.get("band")) is None:
            return None
        widths = Channel(band, 0).widths
        if hertz is not None and hertz / 1e6 not in widths:
            raise ValueError(f"should be {' or '.join(map(str, widths))} MHz in band {band}")
        return hertz or 1e6 * widths[0]

    @field_validator("arfcn")
    @classmethod
    def _lies_in_the_band(cls, arfcn: int, info: ValidationInfo) -> int:
        if hertz := info.data.get("bandwidth"):
            Channel(info.data["band"], hertz / 1e6).check(arfcn)
        return arfcn


NrCell = Cell[NrSection]


class NrSlice(CellSlice):
    """A request for NR resource blocks in both directions, and the subscribers who may use them."""

    traffic: Annotated[Literal["none", "download", "upload"], ANY_CASE, OpenToTenants()] = "none"
    """The node serves an endless file, and takes one. Each software UE fetches or sends it."""
