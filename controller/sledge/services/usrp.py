"""How UHD finds a USRP, and what a host must have to drive one."""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.testbed import Radio

# These checks open the radio, because discovery also lists radios whose FPGA image UHD will refuse.
# They skip a radio that is in use, because opening an N210 takes it from the program that has it.
_OPEN_UNLESS_CONNECTED = (
    'busy=$(ss -Hun dst "$1") && { [ -n "$busy" ] || uhd_usrp_probe --args "$2" > /dev/null; }'
)
# The kernel shows a USB interface that libusb has claimed as bound to the driver usbfs.
_OPEN_UNLESS_CLAIMED = """
for interface in /sys/bus/usb/drivers/usbfs/*:*; do
    grep -qsixF -- "$1" "$interface/../serial" && exit 0
done
uhd_usrp_probe --args "$2" > /dev/null
"""
# Without its address, nothing tells whether a networked radio is in use, so it is not opened.
_DISCOVER = 'uhd_find_devices --args "$2" > /dev/null'


def selector(radio: Radio) -> dict[str, str]:
    """The arguments with which UHD opens this USRP and no other."""
    assert radio.usrp
    arguments = {"type": radio.usrp.uhd_type}
    if radio.address != radio.serial:
        arguments["addr"] = radio.address
    if radio.serial:
        arguments["serial"] = radio.serial
    return arguments


def device_args(radio: Radio) -> str:
    return ",".join(f"{key}={value}" for key, value in selector(radio).items())


def usrp_needs(radio: Radio) -> Iterator[Need]:
    """What a host must have to drive a radio. A virtual radio needs nothing.

    Only `doctor` checks these, because a spare radio that is off must not stop an `apply`.
    """
    if not radio.usrp:
        return
    yield Need(
        "UHD",
        Command(("uhd_config_info", "--version")),
        "Install the package uhd-host.",
        essential=False,
    )
    if radio.usrp.usb:
        script = _OPEN_UNLESS_CLAIMED
        advice = (
            "is on a USB 3 port, that uhd-host's udev rules let this login open it, and that "
            "uhd_images_downloader has been run: UHD loads its firmware from this host."
        )
    else:
        script = _DISCOVER if radio.address == radio.serial else _OPEN_UNLESS_CONNECTED
        advice = (
            "is powered, cabled and on this host's subnet. If UHD expects another FPGA "
            "compatibility number, run uhd_images_downloader and "
            f"`uhd_image_loader --args {device_args(radio)}`."
        )
    yield Need(
        f"radio {radio.address}",
        Command(("sh", "-c", script, "sh", radio.address, device_args(radio))),
        f"Check that the {radio.model.upper()} {advice}",
        essential=False,
        unless_claimed=radio.claims[0],
    )
    for limit, size in radio.usrp.socket_buffers.items():
        yield Need(
            f"socket buffers for an {radio.model.upper()} ({limit})",
            Command(("sh", "-c", f'[ "$(sysctl -n net.core.{limit})" -ge {size} ]')),
            f"Run `sysctl -w net.core.{limit}={size}`, and keep it in /etc/sysctl.d.",
            essential=False,
        )
