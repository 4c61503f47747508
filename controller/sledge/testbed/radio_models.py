"""The USRP models that a testbed file may name. To support another, add a row to `USRP_MODELS`."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class UsrpModel:
    """What the controller must know about one model of USRP."""

    uhd_type: str
    """The `type` in UHD's device arguments."""
    default_role: str
    """The service that a radio serves if the file gives it no `roles`."""
    socket_buffers: Mapping[str, int]
    """The least values of the `net.core` sysctls that UHD asks for."""


USRP_MODELS = {
    "x310": UsrpModel("x300", "lte", {"rmem_max": 33_554_432, "wmem_max": 33_554_432}),
    "n210": UsrpModel("usrp2", "wifi", {"rmem_max": 50_000_000, "wmem_max": 1_048_576}),
}
