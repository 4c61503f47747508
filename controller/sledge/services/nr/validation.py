"""Checks of NR's settings that involve several keys: mistakes, and warnings about likely ones."""

from collections.abc import Iterator

from sledge.errors import Mistake
from sledge.services.cellular.validation import (
    KeyAndCause,
    cell_mistakes,
    cell_radios,
    cell_warnings,
    gain_warnings,
    key_path,
    nodes_sharing_carriers,
    sections_in_use,
)
from sledge.services.nr.settings import NrSection, NrSlice
from sledge.testbed import Radio, Testbed
from sledge.testbed.subscribers import Subscriber

_FOR_5G = 0x8000
"""The bit of a SIM's `amf` without which a phone refuses a 5G network's challenge."""


def mistakes(testbed: Testbed) -> Iterator[Mistake]:
    radios = [*cell_radios(testbed, "nr")]
    for node, index, radio in radios:
        if radio.usrp and not radio.usrp.nr_sample_rates:
            cause = f"an {radio.model.upper()} cannot serve nr: no NR sample rate divides its clock"
            yield Mistake(("nodes", node, "radios", index, "roles"), cause)
    yield from cell_mistakes(testbed, NrSection, _cell_mistakes)

    network = testbed.settings(NrSection).network
    for other in sections_in_use(testbed) if radios else ():
        if other is not NrSection and network.overlaps(theirs := testbed.settings(other).network):
            yield Mistake(("nr", "network"), f"overlaps {other.key}.network, which is {theirs}")

    cells = [testbed.settings(NrSection, node) for node, _, _ in radios]
    plmns = tuple(sorted({settings.mcc + settings.mnc for settings in cells}))
    for name, asked in testbed.slices_of(NrSlice).items():
        for each in asked.subscribers:
            if why := _unfit(testbed.subscribers[each], plmns):
                yield Mistake(("slices", name, "subscribers"), f"{each} {why}")


def warnings(testbed: Testbed) -> Iterator[Mistake]:
    yield from cell_warnings(testbed, NrSection, _cell_warnings)
    for other in sections_in_use(testbed):
        if nodes := nodes_sharing_carriers(testbed, NrSection, other):
            cause = (
                f"the nr carrier of {', '.join(nodes)} overlaps that of another radio's "
                f"{other.key} cell. Within range of each other they interfere"
            )
            yield Mistake(key_path(testbed, NrSection, nodes[0], "arfcn"), cause)


def _cell_mistakes(settings: NrSection, radio: Radio) -> Iterator[KeyAndCause]:
    if settings.arfcn is None:
        cause = "is missing. NR uses licensed spectrum, so give a channel that you may transmit on"
        yield "arfcn", cause
    if settings.channel.tdd and (radio.virtual or settings.for_srsue):
        user = "the UEs of a virtual radio are srsue" if radio.virtual else "for_srsue is set"
        yield "band", f"is TDD, but {user}, which has only FDD. Use a band such as 3"


def _cell_warnings(settings: NrSection, radio: Radio) -> Iterator[KeyAndCause]:
    if radio.usrp:
        yield from gain_warnings(radio, settings.gains(radio))


def _unfit(sim: Subscriber, plmns: tuple[str, ...]) -> str | None:
    """Why Open5GS can never serve a SIM."""
    if sim.algorithm != "mil":
        return f"uses the algorithm {sim.algorithm}, and Open5GS has only Milenage"
    if not int(sim.amf, 16) & _FOR_5G:
        return f"has the amf {sim.amf}, and 5G needs 8000 or more"
    if plmns and not sim.imsi.startswith(plmns):
        return f"has an IMSI of another network than {' or '.join(plmns)}, the cells' mcc and mnc"
    return None
