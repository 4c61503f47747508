"""Checks of LTE's settings that involve several keys: mistakes, and warnings about likely ones."""

from collections.abc import Iterator
from itertools import combinations

from sledge.errors import KeyPath, Mistake, suggest
from sledge.services.lte.carrier import BANDWIDTHS, EARFCN_STEP
from sledge.services.lte.cell import lte_radio_ids, lte_radios, most_cells
from sledge.services.lte.enb_options import (
    ANTENNA_PORTS,
    DL_FREQUENCY,
    IDLE_TIMER,
    TIME_ADVANCE,
    UL_EARFCN,
    UL_FREQUENCY,
)
from sledge.services.lte.settings import LteSection, LteSlice
from sledge.services.lte.usrp import carriers, forced_uplink
from sledge.services.usrp import selector
from sledge.testbed import Radio, Testbed
from sledge.testbed.spectrum import Spectrum, breach

_RADIO_KEYS = {
    "addr": "address",
    "addr0": "address",
    "resource": "address",
    "type": "model",
    "serial": "serial",
    "clock": "clock",
}
"""UHD's arguments that belong in a radio's entry, with their keys there."""
_SHORT_MNC = (
    "is broadcast as three digits, but the EPC gives phones an MNC below 100 as two, so they see "
    "two networks. Use two digits, or 100 to 999"
)

KeyAndCause = tuple[str, str]


def mistakes(testbed: Testbed) -> Iterator[Mistake]:
    shared = testbed.settings(LteSection)
    yield from _subscriber_mistakes(testbed)
    if len(lte_radio_ids(testbed)) > most_cells(shared):
        cause = f"has room for {most_cells(shared)} cells, and more radios have the lte role"
        yield Mistake(("lte", "network"), cause)
    for node, index, radio in _enb_radios(testbed):
        if radio.usrp and not radio.usrp.lte_prbs:
            model = radio.model.upper()
            cause = f"an {model} cannot serve lte: no LTE sample rate divides its clock"
            yield Mistake(("nodes", node, "radios", index, "roles"), cause)
    yield from dict.fromkeys(
        Mistake(_path(testbed, node, key), cause)
        for node, _, radio in _enb_radios(testbed)
        for key, cause in (
            *_cell_mistakes(testbed.settings(LteSection, node), radio),
            *_range_mistakes(testbed.settings(LteSection, node), radio),
            *_spectrum_mistakes(testbed.settings(LteSection, node), testbed.spectrum),
        )
    )


def warnings(testbed: Testbed) -> Iterator[Mistake]:
    yield from testbed.scope.warnings
    for node, _, radio in _enb_radios(testbed):
        for key, cause in _cell_warnings(testbed.settings(LteSection, node), radio):
            yield Mistake(_path(testbed, node, key), cause)
    yield from _shared_carriers(testbed)
    yield from _foreign_sims(testbed)
    yield from _stranded_phones(testbed)


def _enb_radios(testbed: Testbed) -> Iterator[tuple[str, int, Radio]]:
    """Each radio with the lte role, after its node's name and its place in the node's list."""
    for name, node in testbed.nodes.items():
        yield from (
            (name, at, radio) for at, radio in enumerate(node.radios) if radio.serves("lte")
        )


def _path(testbed: Testbed, node: str, key: str) -> KeyPath:
    """Where the file sets a node's `key`: in the node's own lte section, or the top-level one."""
    own, shared = testbed.settings(LteSection, node), testbed.settings(LteSection)
    inherited = getattr(own, key) == getattr(shared, key)
    return ("lte", key) if inherited else ("nodes", node, "lte", key)


def _subscriber_mistakes(testbed: Testbed) -> Iterator[Mistake]:
    clusters = {node.cluster for node in testbed.nodes.values()}
    owners: dict[str, str] = {}
    for name, subscriber in testbed.settings(LteSection).subscribers.items():
        if (owner := owners.setdefault(subscriber.imsi, name)) != name:
            yield Mistake(("lte", "subscribers", name, "imsi"), f"is also the IMSI of {owner}")
        if subscriber.cluster and subscriber.cluster not in clusters:
            hint = suggest(subscriber.cluster, clusters)
            cause = f'there is no cluster "{subscriber.cluster}".{hint}'
            yield Mistake(("lte", "subscribers", name, "cluster"), cause)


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
    for key, value in _radio_arguments(settings).items():
        if _contradicts(radio, key, value):
            cause = f"{key}={value} does not match the {radio.description}"
            yield "device_args", f"{cause}. Remove it, and set the radio's {_RADIO_KEYS[key]}"


def _spectrum_mistakes(settings: LteSection, spectrum: Spectrum | None) -> Iterator[KeyAndCause]:
    """Find each frequency that the eNB may use, and that lies outside the testbed's `spectrum`."""
    if spectrum is None:
        return
    if settings.options.get(UL_EARFCN, "0") != "0" and not forced_uplink(settings):
        yield "options", f"{UL_EARFCN} is in no known uplink band, so it is not in spectrum"
    for key, carrier in carriers(settings):
        if cause := breach(spectrum, carrier.centre, carrier.width):
            yield key, f"{carrier.name} {cause}"


def _range_mistakes(settings: LteSection, radio: Radio) -> Iterator[KeyAndCause]:
    """Find each carrier that a fixed front end cannot tune. Other radios are probed at a start."""
    if not (radio.usrp and radio.usrp.megahertz):
        return
    lowest, highest = radio.usrp.megahertz
    for key, carrier in carriers(settings):
        low, high = carrier.edges
        if low < lowest or high > highest:
            covered = f"the {radio.model.upper()} covers {lowest:g} to {highest:g} MHz"
            yield key, f"{carrier.name} needs {low:.10g} to {high:.10g} MHz, but {covered}"


def _cell_warnings(settings: LteSection, radio: Radio) -> Iterator[KeyAndCause]:
    if UL_FREQUENCY in settings.options and settings.enforced and not settings.colosseum:
        cause = f"SCOPE ignores {UL_FREQUENCY} unless {TIME_ADVANCE} is colosseum"
        yield "options", f"{cause}, so the uplink stays that of lte.earfcn"
    if not radio.usrp:
        if _is_short(settings.mnc):  # a software UE does not mind
            yield "mnc", _SHORT_MNC
        return
    model = radio.model.upper()
    gains = zip(
        ("tx_gain", "rx_gain"), settings.gains(radio), radio.usrp.highest_gains, strict=True
    )
    for key, gain, highest in gains:
        if gain > highest:
            yield key, f"is above the {model}'s range, so it runs at its highest, {highest:g} dB"
    if not radio.usrp.calibrated_timing and TIME_ADVANCE not in settings.options:
        cause = f"the eNB does not know an {model}'s transmit delay, so phones may not attach"
        yield "options", f"{cause}. Set {TIME_ADVANCE}"
    if settings.enforced and "master_clock_rate=" in (settings.device_args or ""):
        yield "device_args", "has master_clock_rate, which SCOPE overrules with its own"
    for key in _radio_arguments(settings):
        yield "device_args", f"has {key}, which belongs in each radio's own {_RADIO_KEYS[key]} key"


def _is_short(mnc: str) -> bool:
    return len(mnc) == 3 and mnc.startswith("0")


def _radio_arguments(settings: LteSection) -> dict[str, str]:
    pairs = (each.partition("=") for each in (settings.device_args or "").split(","))
    return {key: value for key, _, value in pairs if key in _RADIO_KEYS}


def _contradicts(radio: Radio, key: str, value: str) -> bool:
    """Whether an argument would open another radio, or overrule the radio's entry."""
    if key == "clock":
        return "clock" in radio.model_fields_set and value != radio.clock
    if key == "serial" and not radio.serial:
        return False  # beside an address, a serial can only narrow the search
    return selector(radio).get(key.removesuffix("0")) != value


def _shared_carriers(testbed: Testbed) -> Iterator[Mistake]:
    on_air = [node for node, _, radio in _enb_radios(testbed) if radio.usrp]
    sharing = [
        pair
        for pair in combinations(on_air, 2)
        if _overlap(*(testbed.settings(LteSection, node) for node in pair))
    ]
    if nodes := list(dict.fromkeys(node for pair in sharing for node in pair)):
        cause = (
            f"cells of {', '.join(nodes)} share a carrier. Within range of each other they "
            "interfere, and a phone may pick one without its slice. Give each node its own earfcn"
        )
        yield Mistake(_path(testbed, nodes[0], "earfcn"), cause)


def _overlap(one: LteSection, other: LteSection) -> bool:
    forced = [settings.options.get(DL_FREQUENCY) for settings in (one, other)]
    if forced[0] and forced[1]:
        distance = abs(float(forced[0]) - float(forced[1]))
    elif not any(forced) and one.earfcn is not None and other.earfcn is not None:
        distance = abs(one.earfcn - other.earfcn) * EARFCN_STEP
    else:
        return False
    return distance < 1e6 * (BANDWIDTHS[one.prb].megahertz + BANDWIDTHS[other.prb].megahertz) / 2


def _foreign_sims(testbed: Testbed) -> Iterator[Mistake]:
    cells = [testbed.settings(LteSection, node) for node, _, _ in _enb_radios(testbed)]
    plmns = tuple(sorted({settings.mcc + settings.mnc for settings in cells}))
    subscribers = testbed.settings(LteSection).subscribers
    foreign = [name for name, sim in subscribers.items() if not sim.imsi.startswith(plmns)]
    if plmns and foreign:
        others = f", like those of {len(foreign) - 1} more SIMs," if foreign[1:] else ""
        cause = (
            f"the IMSI{others} does not begin with {' or '.join(plmns)}, the cells' mcc and mnc. "
            "A phone will see a foreign network, and may never try it unless roaming is on"
        )
        yield Mistake(("lte", "subscribers", foreign[0], "imsi"), cause)


def _stranded_phones(testbed: Testbed) -> Iterator[Mistake]:
    """Warn of phones that may pick a cell in a cluster where their slice has no RBs.

    Such a cell neither serves nor rejects the phone, which keeps trying there.
    """
    subscribers = testbed.settings(LteSection).subscribers
    on_air = {
        node.cluster
        for name, node in testbed.nodes.items()
        if any(radio.usrp for radio in lte_radios(testbed, name))
    }
    for name, asked in testbed.slices_of(LteSlice).items():
        path = ("slices", name, "demand")
        located = {each: subscribers[each].cluster for each in asked.subscribers}
        for subscriber, cluster in located.items():
            if cluster and cluster not in asked.demand:
                yield Mistake(path, f"has no RBs in {cluster}, so {subscriber} gets no service")
        roaming = [subscriber for subscriber, cluster in located.items() if not cluster]
        if roaming and (missing := sorted(on_air - asked.demand.keys())):
            cause = (
                f"has no RBs in {', '.join(missing)}. If {' or '.join(roaming)} picks a cell "
                "there, it is stranded without service. Lock each phone to its cell's earfcn, and "
                "give the subscriber that cluster"
            )
            yield Mistake(path, cause)
