"""The keys of the lte section, and of an LTE slice."""

from collections.abc import Iterator
from ipaddress import IPv4Network
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from sledge.services.cellular.cell import Cell
from sledge.services.cellular.settings import CellSection, CellSlice, Gain, Program, ResourceBlocks
from sledge.services.lte.carrier import BANDWIDTHS, carrier_centres, check_carrier, uplink_centre
from sledge.services.lte.enb_options import (
    DL_FREQUENCY,
    IDLE_TIMER,
    TIME_ADVANCE,
    UL_EARFCN,
    UL_FREQUENCY,
    EnbOptions,
)
from sledge.services.usrp import Carrier
from sledge.testbed import Radio
from sledge.testbed.fields import ANY_CASE, ANY_SEPARATOR, Count, OpenToTenants, Seconds, respelled
from sledge.testbed.radio_models import Gains
from sledge.testbed.subscriber_files import SubscriberList

Stack = Literal["scope", "srslte", "srsran"]
Scheduler = Literal["round_robin", "waterfilling", "proportional"]

_LEAST_TX_GAIN = 0.001  # both stacks take 0 to mean "not set", and transmit at rx_gain instead
_PRBS_BY_WIDTH = {f"{each.megahertz:g}mhz": str(prb) for prb, each in BANDWIDTHS.items()}
_WIDTH_AS_PRBS = respelled(lambda prb: _PRBS_BY_WIDTH.get(prb.replace(" ", "").lower(), prb))


class LteSection(CellSection, SubscriberList):
    """The `lte` section of a testbed file."""

    key = "lte"
    testbed_wide = frozenset({"network", "subscribers", "subscribers_file"})
    hints = {
        name.removeprefix("rf."): f"Put it under options, as {name}."
        for name in (DL_FREQUENCY, UL_FREQUENCY, TIME_ADVANCE)
    }

    prb: Annotated[ResourceBlocks, _WIDTH_AS_PRBS] = 50
    use_low_rbs: bool = True
    """Whether slices may get the lowest three RB groups, which carry less data than the others."""
    earfcn: Count | None = None
    tx_gain: Gain = 20
    rx_gain: Gain = 20
    """A gain that the file leaves out is the default of the radio's model: see `gains`."""
    idle_timer: Annotated[Seconds, Field(ge=1, le=86_400)] | None = None
    """How long the eNB keeps an idle UE connected. Left out, the stack's own default applies."""
    options: EnbOptions = {}

    stack: Annotated[Stack, ANY_CASE] = "scope"
    accept_unenforced_shares: bool = False
    srsenb: Program = "srsenb"
    srsepc: Program = "srsepc"
    network: IPv4Network = IPv4Network("10.192.0.0/10")

    @property
    def enforced(self) -> bool:
        return self.stack == "scope"

    @property
    def colosseum(self) -> bool:
        """Whether SCOPE must use its timing for Colosseum's channel emulator."""
        return self.options.get(TIME_ADVANCE) == "colosseum"

    def gains(self, radio: Radio) -> Gains:
        """The gains to give the eNB that drives `radio`."""
        default = radio.usrp.lte_gains if radio.usrp else Gains(self.tx_gain, self.rx_gain)
        tx = self.tx_gain if "tx_gain" in self.model_fields_set else default.tx
        rx = self.rx_gain if "rx_gain" in self.model_fields_set else default.rx
        return Gains(max(tx, _LEAST_TX_GAIN), rx)

    def enb_options(self, radio: Radio) -> dict[str, dict[str, str]]:
        """The settings of enb.conf that `options` can change, by section and key."""
        options = {"log.all_level": "error"}
        if self.idle_timer:
            options[IDLE_TIMER] = f"{1000 * self.idle_timer:.0f}"
        if self.stack == "srsran" and radio.usrp and radio.usrp.standard_lte_rates:
            options["expert.lte_sample_rates"] = "true"  # srsLTE and SCOPE switch by themselves
        sections: dict[str, dict[str, str]] = {}
        for name, value in sorted({**options, **self.options}.items()):
            section, _, key = name.partition(".")
            sections.setdefault(section, {})[key] = value
        return sections

    def carriers(self) -> Iterator[tuple[str, Carrier]]:
        if (earfcn := self.earfcn) is None:
            return
        options, width = self.options, 1e6 * BANDWIDTHS[self.prb].megahertz

        def downlink(origin: str, centre: float) -> Carrier:
            return Carrier(f"the downlink of {origin}", "TX", centre, width)

        def uplink(origin: str, centre: float) -> Carrier:
            return Carrier(f"the uplink of {origin}", "RX", centre, width)

        # SCOPE always obeys dl_freq, and ul_freq in Colosseum mode. The other stacks obey only the
        # two together. Where an option may be ignored, the EARFCN's carrier counts too.
        if self.enforced:
            moved = DL_FREQUENCY in options, UL_FREQUENCY in options and self.colosseum
        else:
            moved = (options.keys() >= {DL_FREQUENCY, UL_FREQUENCY},) * 2
        links = downlink, uplink
        for link, centre, is_moved in zip(links, carrier_centres(earfcn), moved, strict=True):
            if not is_moved:
                yield "earfcn", link(f"EARFCN {earfcn}", centre)
        for link, name in zip(links, (DL_FREQUENCY, UL_FREQUENCY), strict=True):
            if name in options:
                yield "options", link(name, float(options[name]))
        if forced := self.forced_uplink:
            yield "options", uplink(UL_EARFCN, forced)

    @property
    def forced_uplink(self) -> float | None:
        """The centre in Hz that `rf.ul_earfcn` gives. None if it is unset, or in no known band."""
        typed = self.options.get(UL_EARFCN, "")
        return uplink_centre(int(typed)) if typed.isdecimal() else None

    @field_validator("prb")
    @classmethod
    def _is_a_bandwidth(cls, prb: int) -> int:
        if prb not in BANDWIDTHS:
            raise ValueError(f"should be one of {', '.join(map(str, BANDWIDTHS))}")
        return prb

    @field_validator("earfcn")
    @classmethod
    def _lies_in_a_band(cls, earfcn: int, info: ValidationInfo) -> int:
        if "prb" in info.data:
            check_carrier(earfcn, info.data["prb"])
        return earfcn


LteCell = Cell[LteSection]


class LteSlice(CellSlice):
    """A request for LTE resource blocks, and the subscribers who may use them."""

    traffic: Annotated[Literal["none", "download"], ANY_CASE, OpenToTenants()] = "none"
    """With `download`, the node serves an endless file, and each virtual UE fetches it."""
    scheduler: Annotated[Scheduler, ANY_SEPARATOR, OpenToTenants()] = "round_robin"
    """How SCOPE shares the slice's RBs among its UEs."""
