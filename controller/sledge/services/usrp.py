"""UHD's device arguments for a USRP, and the host checks for driving one."""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.testbed import Radio
from sledge.testbed.radio_models import USRP_MODELS

# The check opens the radio, because discovery also lists radios whose FPGA image UHD will refuse.
# It skips a radio that is in use, because opening an N210 takes it from the program that has it.
_PROBE_UNLESS_BUSY = (
    'busy=$(ss -Hun dst "$1") && { [ -n "$busy" ] || uhd_usrp_probe --args "$2" > /dev/null; }'
)


def device_args(radio: Radio) -> str:
    return f"type={USRP_MODELS[radio.model].uhd_type},addr={radio.address}"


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
    for limit, size in USRP_MODELS[radio.model].socket_buffers.items():
        yield Need(
            f"socket buffers for an {radio.model.upper()} ({limit})",
            Command(("sh", "-c", f'[ "$(sysctl -n net.core.{limit})" -ge {size} ]')),
            f"Run `sysctl -w net.core.{limit}={size}`, and keep it in /etc/sysctl.d.",
            essential=False,
        )
