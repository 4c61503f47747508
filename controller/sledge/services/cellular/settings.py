"""The keys that the lte and nr sections share, and those of their slices."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated

from pydantic import BeforeValidator, Field, field_validator

from sledge.services.usrp import Carrier
from sledge.testbed import Section, Slice, quantities
from sledge.testbed.fields import (
    COMMA_SEPARATED,
    Cluster,
    FromTenantList,
    Text,
    Variable,
    matching,
    measured,
    refers_to,
    respelled,
)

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


class CellSection(Section):
    """The settings of a service that runs cells."""

    mcc: Annotated[str, matching(r"[0-9]{3}", "3 digits")] = "001"
    mnc: Annotated[str, matching(r"[0-9]{2,3}", "2 or 3 digits")] = "01"
    apn: Annotated[str, matching(r"[A-Za-z0-9][A-Za-z0-9.-]{0,62}", "an APN")] = "internet"
    device_args: Annotated[DeviceArgs | None, _AUTO_AS_NONE] = None
    """More arguments for UHD, after those that select the radio."""
    srsue: Program = "srsue"
    environment: Mapping[Variable, Text] = {}

    network: IPv4Network
    """Each cell takes a /23 of it."""
    nat: bool = False
    dns: IPv4Address | None = None

    @abstractmethod
    def carriers(self) -> Iterator[tuple[str, Carrier]]:
        """Each carrier that a cell may use, after the key that sets it."""

    @field_validator("network")
    @classmethod
    def _has_room(cls, network: IPv4Network) -> IPv4Network:
        if not 8 <= network.prefixlen <= 20:
            raise ValueError("should have a prefix from /8 to /20")
        return network


class CellSlice(Slice):
    """A request for resource blocks, and the subscribers who may use them."""

    demand: Mapping[Cluster, ResourceBlocks]
    subscribers: Annotated[
        tuple[Annotated[str, refers_to("subscriber")], ...],
        COMMA_SEPARATED,
        FromTenantList("subscribers", "subscriber"),
    ] = ()
    traffic: str = "none"
    """What each software UE does without pause. Each service lists its own choices."""
