"""Check that a cell's downlink and uplink lie within the testbed's `spectrum`."""

from collections.abc import Iterator

from sledge.services.lte.carrier import BANDWIDTHS, carrier_centres, uplink_centre
from sledge.services.lte.enb_options import DL_FREQUENCY, UL_FREQUENCY
from sledge.services.lte.settings import LteSection
from sledge.testbed.spectrum import Spectrum, breach

_UL_EARFCN = "rf.ul_earfcn"


def spectrum_mistakes(settings: LteSection, spectrum: Spectrum | None) -> Iterator[tuple[str, str]]:
    """The key and the cause for each frequency that the eNB may use, but is not allowed."""
    if spectrum is None or settings.earfcn is None:
        return
    options = settings.options
    downlink, uplink = carrier_centres(settings.earfcn)
    # SCOPE always obeys dl_freq, and ul_freq in Colosseum mode. The other stacks are known to obey
    # only the two together. Where an option may be ignored, the EARFCN's carrier must fit too.
    if settings.enforced:
        moved = DL_FREQUENCY in options, UL_FREQUENCY in options and settings.colosseum
    else:
        moved = (options.keys() >= {DL_FREQUENCY, UL_FREQUENCY},) * 2
    signals = []
    if not moved[0]:
        signals.append(("earfcn", f"the downlink of EARFCN {settings.earfcn}", downlink))
    if not moved[1]:
        signals.append(("earfcn", f"the uplink of EARFCN {settings.earfcn}", uplink))
    for link, name in ("downlink", DL_FREQUENCY), ("uplink", UL_FREQUENCY):
        if name in options:
            signals.append(("options", f"the {link} of {name}", float(options[name])))
    if (typed := options.get(_UL_EARFCN, "0")) != "0":
        if typed.isdecimal() and (centre := uplink_centre(int(typed))):
            signals.append(("options", f"the uplink of {_UL_EARFCN}", centre))
        else:
            yield "options", f"{_UL_EARFCN} is in no known uplink band, so it is not in spectrum"
    for key, signal, centre in signals:
        if cause := breach(spectrum, centre, 1e6 * BANDWIDTHS[settings.prb].megahertz):
            yield key, f"{signal} {cause}"
