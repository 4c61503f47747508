"""The keys of the lte section, and of an LTE slice."""

import re
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from sledge.services.lte.carrier import BANDWIDTHS, check_carrier
from sledge.services.lte.enb_options import (
    DL_FREQUENCY,
    IDLE_TIMER,
    TIME_ADVANCE,
    UL_FREQUENCY,
    EnbOptions,
)
from sledge.services.lte.subscriber_files import read_subscribers
from sledge.services.lte.subscribers import Subscriber, SubscriberName
from sledge.testbed import Radio, Section, Slice, quantities
from sledge.testbed.fields import (
    ANY_CASE,
    ANY_SEPARATOR,
    COMMA_SEPARATED,
    Cluster,
    Count,
    FromTenantList,
    LocalPath,
    OpenToTenants,
    Seconds,
    Text,
    Variable,
    matching,
    measured,
    refers_to,
    respelled,
    scope_of,
)
from sledge.testbed.radio_models import Gains

Stack = Literal["scope", "srslte", "srsran"]
Scheduler = Literal["round_robin", "waterfilling", "proportional"]

ResourceBlocks = Annotated[int, measured(quantities.RESOURCE_BLOCKS)]
Gain = Annotated[float, Field(ge=0, le=90), measured(quantities.DECIBELS)]
Program = Annotated[Text, matching(r"/.+|\w[^/]*", "an absolute path, or a name on root's PATH")]
DeviceArgs = Annotated[
    str,
    matching(r"\w+=[\w.:/+-]+(,\w+=[\w.:/+-]+)*", "UHD's arguments, as key=value,key=value"),
    respelled(lambda arguments: re.sub(r" ?([,=]) ?", r"\1", arguments).strip(" ,")),
]
_AUTO_AS_NONE = BeforeValidator(lambda typed: None if str(typed).lower() == "auto" else typed)
"""In enb.conf, `auto` means no further arguments."""

_LEAST_TX_GAIN = 0.001  # both stacks take 0 to mean "not set", and transmit at rx_gain instead
_PRBS_BY_WIDTH = {f"{each.megahertz:g}mhz": str(prb) for prb, each in BANDWIDTHS.items()}
_WIDTH_AS_PRBS = respelled(lambda prb: _PRBS_BY_WIDTH.get(prb.replace(" ", "").lower(), prb))


class LteSection(Section):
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
    mcc: Annotated[str, matching(r"[0-9]{3}", "3 digits")] = "001"
    mnc: Annotated[str, matching(r"[0-9]{2,3}", "2 or 3 digits")] = "01"
    apn: Annotated[str, matching(r"[A-Za-z0-9][A-Za-z0-9.-]{0,62}", "an APN")] = "internet"
    tx_gain: Gain = 20
    rx_gain: Gain = 20
    """A gain that the file leaves out is the default of the radio's model: see `gains`."""
    device_args: Annotated[DeviceArgs | None, _AUTO_AS_NONE] = None
    """More arguments for UHD, after those that select the radio."""
    idle_timer: Annotated[Seconds, Field(ge=1, le=86_400)] | None = None
    """How long the eNB keeps an idle UE connected. Left out, the stack's own default applies."""
    options: EnbOptions = {}

    stack: Annotated[Stack, ANY_CASE] = "scope"
    accept_unenforced_shares: bool = False
    srsenb: Program = "srsenb"
    srsepc: Program = "srsepc"
    srsue: Program = "srsue"
    environment: Mapping[Variable, Text] = {}

    network: IPv4Network = IPv4Network("10.192.0.0/10")
    """Each cell takes a /23 of it."""
    nat: bool = False
    dns: IPv4Address | None = None

    subscribers_file: LocalPath | None = None
    subscribers: Mapping[SubscriberName, Subscriber] = Field(default={}, validate_default=True)
    """After validation, this includes the SIMs of `subscribers_file`."""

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

    @field_validator("network")
    @classmethod
    def _has_room(cls, network: IPv4Network) -> IPv4Network:
        if not 8 <= network.prefixlen <= 20:
            raise ValueError("should have a prefix from /8 to /20")
        return network

    @field_validator("subscribers")
    @classmethod
    def _add_the_file(
        cls, own: Mapping[str, Subscriber], info: ValidationInfo
    ) -> Mapping[str, Subscriber]:
        path = info.data.get("subscribers_file")
        filed = read_subscribers(Path(path), scope_of(info)) if path else {}
        if repeated := sorted(own.keys() & filed.keys()):
            raise ValueError(f"has {', '.join(repeated)}, and so has {path}")
        return {**filed, **own}


class LteSlice(Slice):
    """A request for LTE resource blocks, and the subscribers who may use them."""

    demand: Mapping[Cluster, ResourceBlocks]
    subscribers: Annotated[
        tuple[Annotated[str, refers_to("subscriber")], ...],
        COMMA_SEPARATED,
        FromTenantList("subscribers", "subscriber"),
    ] = ()
    traffic: Annotated[Literal["none", "download"], ANY_CASE, OpenToTenants()] = "none"
    """With `download`, the node serves an endless file, and each virtual UE fetches it."""
    scheduler: Annotated[Scheduler, ANY_SEPARATOR, OpenToTenants()] = "round_robin"
    """How SCOPE shares the slice's RBs among its UEs."""
