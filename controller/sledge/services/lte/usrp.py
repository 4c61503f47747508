"""The carriers that an eNB may tune, and how it uses its USRP."""

from collections.abc import Iterator

from sledge.services.lte.carrier import BANDWIDTHS, carrier_centres, uplink_centre
from sledge.services.lte.enb_options import ANTENNA_PORTS, DL_FREQUENCY, UL_EARFCN, UL_FREQUENCY
from sledge.services.lte.settings import LteSection
from sledge.services.usrp import Carrier, UsrpUse
from sledge.testbed import Node, Radio


def usrp_use(node: Node, radio: Radio, settings: LteSection) -> UsrpUse:
    return UsrpUse(
        service="lte",
        radio=radio,
        carriers=[carrier for _, carrier in carriers(settings)],
        python=node.python,
        environment=settings.environment,
        root=True,
        libraries=("sh", "-c", 'ldd "$(command -v -- "$1")"', "sh", settings.srsenb),
        arguments=settings.device_args,
        ports=int(settings.options.get(ANTENNA_PORTS, 1)),
    )


def carriers(settings: LteSection) -> Iterator[tuple[str, Carrier]]:
    """Each carrier that the eNB may use, after the key that sets it."""
    if (earfcn := settings.earfcn) is None:
        return
    options, width = settings.options, 1e6 * BANDWIDTHS[settings.prb].megahertz

    def downlink(origin: str, centre: float) -> Carrier:
        return Carrier(f"the downlink of {origin}", "TX", centre, width)

    def uplink(origin: str, centre: float) -> Carrier:
        return Carrier(f"the uplink of {origin}", "RX", centre, width)

    # SCOPE always obeys dl_freq, and ul_freq in Colosseum mode. The other stacks are known to obey
    # only the two together. Where an option may be ignored, the EARFCN's carrier counts too.
    if settings.enforced:
        moved = DL_FREQUENCY in options, UL_FREQUENCY in options and settings.colosseum
    else:
        moved = (options.keys() >= {DL_FREQUENCY, UL_FREQUENCY},) * 2
    links = downlink, uplink
    for link, centre, is_moved in zip(links, carrier_centres(earfcn), moved, strict=True):
        if not is_moved:
            yield "earfcn", link(f"EARFCN {earfcn}", centre)
    for link, name in zip(links, (DL_FREQUENCY, UL_FREQUENCY), strict=True):
        if name in options:
            yield "options", link(name, float(options[name]))
    if forced := forced_uplink(settings):
        yield "options", uplink(UL_EARFCN, forced)


def forced_uplink(settings: LteSection) -> float | None:
    """The centre in Hz that `rf.ul_earfcn` gives. None if it is unset, or in no known band."""
    typed = settings.options.get(UL_EARFCN, "")
    return uplink_centre(int(typed)) if typed.isdecimal() else None
