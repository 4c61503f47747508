"""Checks of LTE's settings that involve several keys: mistakes, and warnings about likely ones."""

from collections.abc import Iterator

from sledge.errors import Mistake
from sledge.services.cellular.validation import (
    KeyAndCause,
    cell_mistakes,
    cell_radios,
    cell_warnings,
    for_each_cell,
    gain_warnings,
    key_path,
    nodes_sharing_carriers,
)
from sledge.services.lte.enb_options import (
    ANTENNA_PORTS,
    IDLE_TIMER,
    TIME_ADVANCE,
    UL_EARFCN,
    UL_FREQUENCY,
)
from sledge.services.lte.settings import LteSection
from sledge.testbed import Radio, Testbed

_SHORT_MNC = (
    "is broadcast as three digits, but the EPC gives phones an MNC below 100 as two, so they see "
    "two networks. Use two digits, or 100 to 999"
)


def mistakes(testbed: Testbed) -> Iterator[Mistake]:
    for node, index, radio in cell_radios(testbed, "lte"):
        if radio.usrp and not radio.usrp.lte_prbs:
            model = radio.model.upper()
            cause = f"an {model} cannot serve lte: no LTE sample rate divides its clock"
            yield Mistake(("nodes", node, "radios", index, "roles"), cause)
    yield from cell_mistakes(testbed, LteSection, _cell_mistakes)
    if testbed.spectrum is not None:
        yield from for_each_cell(testbed, LteSection, _unknown_uplink)


def warnings(testbed: Testbed) -> Iterator[Mistake]:
    yield from cell_warnings(testbed, LteSection, _cell_warnings)
    if nodes := nodes_sharing_carriers(testbed, LteSection, LteSection):
        cause = (
            f"cells of {', '.join(nodes)} share a carrier. Within range of each other they "
            "interfere, and a phone may pick one without its slice. Give each node its own earfcn"
        )
        yield Mistake(key_path(testbed, LteSection, nodes[0], "earfcn"), cause)


def _cell_mistakes(settings: LteSection, radio: Radio) -> Iterator[KeyAndCause]:
    if settings.earfcn is None:
        cause = "is missing. LTE uses licensed spectrum, so give a channel that you may transmit on"
        yield "earfcn", cause
    if not (settings.enforced or settings.accept_unenforced_shares):
        remedy = "Use scope, or add accept_unenforced_shares: true"
        yield "stack", f"{settings.stack} cannot hold a slice to its RBs. {remedy}"
    if settings.idle_timer and IDLE_TIMER in settings.options:
        yield "options", f"sets {IDLE_TIMER}, and so does lte.idle_timer. Keep one"
    if settings.colosseum and not settings.enforced:
        yield "options", f"sets {TIME_ADVANCE} to colosseum, which only SCOPE knows"
    ports = radio.usrp.antenna_ports if radio.usrp else 1
    if int(settings.options.get(ANTENNA_PORTS, 1)) > ports:
        yield "options", f"sets {ANTENNA_PORTS} to 2, and a {radio.model} radio has one port"
    if not radio.usrp:
        return
    if _is_short(settings.mnc):
        yield "mnc", _SHORT_MNC
    if (prbs := radio.usrp.lte_prbs) and settings.prb not in prbs:
        cause = f"needs a sample rate that an {radio.model.upper()}'s clock cannot make"
        yield "prb", f"{cause}. Choose from {', '.join(map(str, prbs))}"


def _unknown_uplink(settings: LteSection, radio: Radio) -> Iterator[KeyAndCause]:
    if settings.options.get(UL_EARFCN, "0") != "0" and not settings.forced_uplink:
        yield "options", f"{UL_EARFCN} is in no known uplink band, so it is not in spectrum"


def _cell_warnings(settings: LteSection, radio: Radio) -> Iterator[KeyAndCause]:
    if UL_FREQUENCY in settings.options and settings.enforced and not settings.colosseum:
        cause = f"SCOPE ignores {UL_FREQUENCY} unless {TIME_ADVANCE} is colosseum"
        yield "options", f"{cause}, so the uplink stays that of lte.earfcn"
    if not radio.usrp:
        if _is_short(settings.mnc):  # a software UE does not mind
            yield "mnc", _SHORT_MNC
        return
    model = radio.model.upper()
    yield from gain_warnings(radio, settings.gains(radio))
    if not radio.usrp.calibrated_timing and TIME_ADVANCE not in settings.options:
        cause = f"the eNB does not know an {model}'s transmit delay, so phones may not attach"
        yield "options", f"{cause}. Set {TIME_ADVANCE}"
    if settings.enforced and "master_clock_rate=" in (settings.device_args or ""):
        yield "device_args", "has master_clock_rate, which SCOPE overrules with its own"


def _is_short(mnc: str) -> bool:
    return len(mnc) == 3 and mnc.startswith("0")
