"""UHD's device arguments for a USRP."""

from sledge.testbed import Radio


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
