"""How UHD addresses a USRP, and what a host needs to drive one."""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.testbed import Radio

_TYPES = {"n210": "usrp2", "x310": "x300"}
_SOCKET_BUFFERS = {
    "n210": {"rmem_max": 50_000_000, "wmem_max": 1_048_576},
    "x310": {"rmem_max": 33_554_432, "wmem_max": 33_554_432},
}
# Discovery also lists a radio whose FPGA image UHD will refuse, so only opening it tells. But UHD
# lets a second program take an N210 from the first, and the first may not be ours.
_PROBE_UNLESS_BUSY = (
    'busy=$(ss -Hun dst "$1") && { [ -n "$busy" ] || uhd_usrp_probe --args "$2" > /dev/null; }'
)


def device_args(radio: Radio) -> str:
    return f"type={_TYPES[radio.model]},addr={radio.address}"


def usrp_needs(radio: Radio) -> Iterator[Need]:
    """Only `doctor` checks these: a spare radio that is switched off must not stop an `apply`."""
    if radio.virtual:
        return
    yield Need(
        "UHD",
        Command(("uhd_config_info", "--version")),
        "Install the package uhd-host.",
        essential=False,
    )
    yield Need(
        f"radio {radio.address}",
        Command(("sh", "-c", _PROBE_UNLESS_BUSY, "sh", radio.address, device_args(radio))),
        f"Check that the {radio.model.upper()} is powered, cabled and on this host's subnet. "
        "If UHD expects another FPGA compatibility number, run uhd_images_downloader and "
        f"`uhd_image_loader --args {device_args(radio)}`.",
        essential=False,
        unless_claimed=radio.claims[0],
    )
    for limit, size in _SOCKET_BUFFERS[radio.model].items():
        yield Need(
            f"socket buffers for an {radio.model.upper()} ({limit})",
            Command(("sh", "-c", f'[ "$(sysctl -n net.core.{limit})" -ge {size} ]')),
            f"Run `sysctl -w net.core.{limit}={size}`, and keep it in /etc/sysctl.d.",
            essential=False,
        )
