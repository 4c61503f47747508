"""The lines with which UHD and the radio's check refuse a USRP, each with its remedy."""

from sledge.hosts import Symptom
from sledge.testbed import Radio

DOWNLOAD_IMAGES = "uhd_images_downloader -i /usr/share/uhd/images"
"""Without the folder, Debian 13's downloader writes where its library does not look."""


def radio_symptoms(radio: Radio, arguments: str) -> tuple[Symptom, ...]:
    """The most specific come first. `arguments` are those by which UHD finds the radio."""
    same_uhd = "First check with `doctor` that UHD's tools are those of the radio's program."
    return (
        Symptom(
            r"The radio cannot tune",
            "Choose a frequency that it covers, or fit another daughterboard.",
        ),
        Symptom(
            r"MPM \w+ compat number mismatch",
            f"The radio's own software does not match this host's UHD. {same_uhd} Then write the "
            "file system of that UHD release to the radio, with Mender or on its SD card.",
        ),
        Symptom(
            r"Expected FPGA compatibility number|FPGA \w+ compat number mismatch",
            f"The radio's FPGA image does not match this host's UHD. {same_uhd} Then run "
            f"`{DOWNLOAD_IMAGES}` and `uhd_image_loader --args {arguments}`.",
        ),
        Symptom(
            r"Could not find (the|path for) image",
            f"UHD loads the radio's firmware from this host. Run `{DOWNLOAD_IMAGES}`.",
        ),
        Symptom(
            r"failed to lock to \w+ source",
            "The radio has no reference. Check the 10 MHz cable, or set its clock to internal.",
        ),
        Symptom(
            r"claim (this )?device|has the radio open",
            f"The {radio.description} is in use. Stop the program that has it, on whichever host.",
        ),
    )
