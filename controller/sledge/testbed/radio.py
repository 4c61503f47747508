"""A radio's entry in a testbed file."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Any, Literal, Self

from pydantic import ValidationInfo, field_validator, model_validator

from sledge.testbed.fields import (
    ANY_CASE,
    COMMA_SEPARATED,
    Model,
    Name,
    matching,
    refers_to,
    respelled,
)
from sledge.testbed.radio_models import USRP_MODELS, UsrpModel

_WITHOUT_BRAND = respelled(lambda model: re.sub(r"^(ettus|ni|usrp|[ -])+", "", model))


class Radio(Model):
    """A radio of a node or a WiFi client: a USRP, or a virtual radio that ZeroMQ stands in for."""

    model: Annotated[Literal[*USRP_MODELS, "virtual"], _WITHOUT_BRAND, ANY_CASE]  # type: ignore[valid-type]
    serial: Annotated[str, matching(r"[0-9A-Za-z]{1,32}", "a serial such as 31A0F2C")] | None = None
    address: Annotated[Name, respelled(lambda address: address.removeprefix("addr="))] = "virtual"
    """A USRP's IP address or host name, or else its serial. Any name, for a virtual radio."""
    roles: Annotated[
        tuple[Annotated[str, refers_to("radio role"), ANY_CASE], ...], COMMA_SEPARATED
    ] = ()
    clock: Annotated[Literal["internal", "external", "gpsdo"], ANY_CASE] = "internal"
    """The source of frequency and time. An OctoClock is `external`."""

    @model_validator(mode="before")
    @classmethod
    def _default_address_to_serial(cls, data: Any) -> Any:
        """Units and grants name a radio by `address`, so the serial stands in for a missing one."""
        if isinstance(data, dict) and data.get("address") is None:
            return data | {"address": data.get("serial")}
        return data

    @field_validator("address")
    @classmethod
    def _check_address(cls, address: str, info: ValidationInfo) -> str:
        usrp = USRP_MODELS.get(info.data.get("model", ""))
        if not usrp or address == info.data.get("serial", address):
            return address
        if usrp.usb:
            raise ValueError("does not apply to a radio on USB. Give its serial instead")
        if re.fullmatch(r"RIO\d+", address):
            raise ValueError("should be an IP address or a host name. PCIe is not supported")
        if not _is_network_address(address):
            raise ValueError(f'should be an IP address or a host name, and "{address}" is neither')
        return address

    @model_validator(mode="after")
    def _is_identified(self) -> Self:
        if self.usrp and self.address == "virtual":
            key = "a serial" if self.usrp.usb else "an address"
            raise ValueError(f"needs {key}. Without one, UHD takes whichever radio answers")
        return self

    @property
    def usrp(self) -> UsrpModel | None:
        """The facts about its model, or None for a virtual radio."""
        return USRP_MODELS.get(self.model)

    @property
    def virtual(self) -> bool:
        return self.usrp is None

    @property
    def description(self) -> str:
        """How a message names it: "X310 at 192.0.2.10", or "B210 with serial 31A0F2C"."""
        preposition = "with serial" if self.address == self.serial else "at"
        return f"{self.model.upper()} {preposition} {self.address}"

    @property
    def claims(self) -> tuple[str, ...]:
        """The resources that the radio's process holds exclusively on its machine."""
        return () if self.virtual else (f"radio {self.address}",)

    def serves(self, service: str) -> bool:
        default = (self.usrp.default_role,) if self.usrp else ()
        return service in (self.roles or default)


def _is_network_address(address: str) -> bool:
    """A name that ends in a number must be a plain IPv4 address: resolvers read 010 as octal."""
    labels = address.removesuffix(".").split(".")
    if not (labels[-1].isdigit() or re.match(r"(\d+\.){3}", address)):
        return all(labels)
    try:
        IPv4Address(address)
    except ValueError:
        return False
    return True
