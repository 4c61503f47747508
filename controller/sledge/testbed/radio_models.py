"""The USRP models that a testbed file may name.

To support another, add it to `USRP_MODELS`, and its socket buffers to playbooks/group_vars.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple


class Gains(NamedTuple):
    """Transmit and receive gain in dB, on UHD's scale for the model."""

    tx: float
    rx: float


@dataclass(frozen=True, kw_only=True)
class UsrpModel:
    """What the controller must know about one model of USRP."""

    uhd_type: str
    """The `type` in UHD's device arguments."""
    default_role: str = "lte"
    """The service that a radio serves if the file gives it no `roles`."""
    usb: bool = False
    socket_buffers: Mapping[str, int] = field(default_factory=dict)
    """The least values of the `net.core` sysctls that UHD asks for."""
    antenna_ports: int
    megahertz: tuple[float, float] | None = None
    """The range that it can tune. None if that depends on the daughterboard that is fitted."""
    highest_gains: Gains
    """The highest gains that the model has. UHD silently lowers a higher one to these."""
    lte_gains: Gains
    """An eNB's or gNB's gains if the file sets none."""
    lte_prbs: tuple[int, ...] = (6, 15, 25, 50, 75, 100)
    """The cell widths whose sample rate divides the master clock."""
    standard_lte_rates: bool = False
    """Whether the clock needs LTE's standard sample rates, rather than srsLTE's lower ones."""
    calibrated_timing: bool = True
    """Whether the LTE stacks know the delay between its transmit and receive paths."""
    nr_sample_rates: Mapping[int, float] = field(default_factory=dict)
    """For each NR cell width in MHz, a rate in MHz that suits the master clock which OCUDU sets."""
    wifi_sample_rates: tuple[float, ...] = (5e6, 10e6, 20e6)
    """The channel widths that divide the master clock."""


_B200 = UsrpModel(
    uhd_type="b200",
    usb=True,
    antenna_ports=1,
    megahertz=(50, 6000),
    highest_gains=Gains(89.8, 76),
    lte_gains=Gains(80, 40),
    nr_sample_rates={10: 11.52, 20: 23.04, 40: 46.08},
)
_X300 = UsrpModel(
    uhd_type="x300",
    socket_buffers={"rmem_max": 33_554_432, "wmem_max": 33_554_432},
    antenna_ports=2,
    highest_gains=Gains(31.5, 37.5),
    lte_gains=Gains(20, 20),
    nr_sample_rates={10: 15.36, 20: 30.72, 40: 46.08},
)
_N210 = UsrpModel(
    uhd_type="usrp2",
    default_role="wifi",
    socket_buffers={"rmem_max": 50_000_000, "wmem_max": 2_500_000},
    antenna_ports=1,
    highest_gains=Gains(31.5, 38),
    lte_gains=Gains(20, 20),
    lte_prbs=(),
)
_N310 = UsrpModel(
    uhd_type="n3xx",
    socket_buffers={"rmem_max": 62_500_000, "wmem_max": 62_500_000},
    antenna_ports=4,
    megahertz=(1, 6000),
    highest_gains=Gains(65, 75),
    lte_gains=Gains(55, 40),
    lte_prbs=(6, 15, 25, 50, 100),
    standard_lte_rates=True,
    calibrated_timing=False,
    nr_sample_rates={10: 15.36, 20: 30.72, 40: 61.44},
    wifi_sample_rates=(5e6,),
)

USRP_MODELS = {
    "b200": _B200,
    "b210": replace(_B200, antenna_ports=2),
    "n210": _N210,
    "n310": _N310,
    "x300": _X300,
    "x310": _X300,
}
