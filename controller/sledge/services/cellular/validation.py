"""The checks of an LTE or NR section that do not depend on which of the two it is."""

from collections.abc import Callable, Iterable, Iterator
from itertools import product

from sledge.errors import KeyPath, Mistake
from sledge.services.cellular.cell import Settings, most_cells, radio_ids, radios_for
from sledge.services.cellular.settings import CellSection, CellSlice
from sledge.services.usrp import selector
from sledge.testbed import Radio, Testbed
from sledge.testbed.spectrum import breach

KeyAndCause = tuple[str, str]
CellCheck = Callable[[Settings, Radio], Iterable[KeyAndCause]]
"""Finds what is wrong with a node's settings, for one of its radios."""

_RADIO_KEYS = {
    "addr": "address",
    "addr0": "address",
    "resource": "address",
    "type": "model",
    "serial": "serial",
    "clock": "clock",
}
"""UHD's arguments that belong in a radio's entry, with their keys there."""


def cell_mistakes(
    testbed: Testbed, section: type[Settings], own: CellCheck[Settings]
) -> Iterator[Mistake]:
    service, shared = section.key, testbed.settings(section)
    if len(radio_ids(testbed, service)) > most_cells(shared):
        cause = f"has room for {most_cells(shared)} cells, and more radios have the {service} role"
        yield Mistake((service, "network"), cause)

    def check(settings: Settings, radio: Radio) -> Iterator[KeyAndCause]:
        yield from own(settings, radio)
        yield from _radio_mistakes(settings, radio)
        for key, carrier in settings.carriers():
            if cause := breach(testbed.spectrum, carrier.centre, carrier.width):
                yield key, f"{carrier.name} {cause}"

    yield from for_each_cell(testbed, section, check)


def cell_warnings(
    testbed: Testbed, section: type[Settings], own: CellCheck[Settings]
) -> Iterator[Mistake]:
    def check(settings: Settings, radio: Radio) -> Iterator[KeyAndCause]:
        yield from own(settings, radio)
        for key in _radio_arguments(settings) if radio.usrp else ():
            belongs = f"belongs in each radio's own {_RADIO_KEYS[key]} key"
            yield "device_args", f"has {key}, which {belongs}"

    yield from for_each_cell(testbed, section, check)
    yield from _foreign_sims(testbed, section)
    yield from _stranded_phones(testbed, section.key)


def cell_radios(testbed: Testbed, service: str) -> Iterator[tuple[str, int, Radio]]:
    """Each radio with the service's role, after its node and its place in the node's list."""
    for name, node in testbed.nodes.items():
        yield from ((name, at, each) for at, each in enumerate(node.radios) if each.serves(service))


def key_path(testbed: Testbed, section: type[CellSection], node: str, key: str) -> KeyPath:
    """Where the file sets a node's `key`: in the node's own section, or the top-level one."""
    own, shared = testbed.settings(section, node), testbed.settings(section)
    inherited = getattr(own, key) == getattr(shared, key)
    return (section.key, key) if inherited else ("nodes", node, section.key, key)


def sections_in_use(testbed: Testbed) -> list[type[CellSection]]:
    """The sections of the services that run cells, and that some radio has the role of."""
    kinds = dict.fromkeys(type(s) for s in testbed.sections.values() if isinstance(s, CellSection))
    return [kind for kind in kinds if radio_ids(testbed, kind.key)]


def nodes_sharing_carriers(
    testbed: Testbed, one: type[CellSection], other: type[CellSection]
) -> list[str]:
    """The nodes whose cell of `one` would transmit over a cell of `other` on another USRP."""

    def on_air(section: type[CellSection]) -> Iterator[tuple[str, int, tuple[float, float]]]:
        for node, index, radio in cell_radios(testbed, section.key):
            carriers = testbed.settings(section, node).carriers() if radio.usrp else ()
            yield from ((node, index, each.edges) for _, each in carriers if each.side == "TX")

    pairs = product(on_air(one), on_air(other))
    overlapping = (
        node
        for (node, index, (low, high)), (*place, (other_low, other_high)) in pairs
        if [node, index] != place and low < other_high and other_low < high
    )
    return list(dict.fromkeys(overlapping))


def gain_warnings(radio: Radio, gains: tuple[float, float]) -> Iterator[KeyAndCause]:
    assert radio.usrp
    model = radio.model.upper()
    for key, gain, most in zip(
        ("tx_gain", "rx_gain"), gains, radio.usrp.highest_gains, strict=True
    ):
        if gain > most:
            yield key, f"is above the {model}'s range, so it runs at its highest, {most:g} dB"


def for_each_cell(
    testbed: Testbed, section: type[Settings], check: CellCheck[Settings]
) -> Iterator[Mistake]:
    yield from dict.fromkeys(
        Mistake(key_path(testbed, section, node, key), cause)
        for node, _, radio in cell_radios(testbed, section.key)
        for key, cause in check(testbed.settings(section, node), radio)
    )


def _radio_mistakes(settings: CellSection, radio: Radio) -> Iterator[KeyAndCause]:
    """Find arguments for another radio, and carriers that a fixed front end cannot tune.

    Radios with daughterboards are probed at each start instead.
    """
    if not radio.usrp:
        return
    for key, value in _radio_arguments(settings).items():
        if _contradicts(radio, key, value):
            cause = f"{key}={value} does not match the {radio.description}"
            yield "device_args", f"{cause}. Remove it, and set the radio's {_RADIO_KEYS[key]}"
    if not radio.usrp.megahertz:
        return
    lowest, highest = radio.usrp.megahertz
    for key, carrier in settings.carriers():
        low, high = carrier.edges
        if low < lowest or high > highest:
            covered = f"the {radio.model.upper()} covers {lowest:g} to {highest:g} MHz"
            yield key, f"{carrier.name} needs {low:.10g} to {high:.10g} MHz, but {covered}"


def _radio_arguments(settings: CellSection) -> dict[str, str]:
    pairs = (each.partition("=") for each in (settings.device_args or "").split(","))
    return {key: value for key, _, value in pairs if key in _RADIO_KEYS}


def _contradicts(radio: Radio, key: str, value: str) -> bool:
    """Whether an argument would open another radio, or overrule the radio's entry."""
    if key == "clock":
        return "clock" in radio.model_fields_set and value != radio.clock
    if key == "serial" and not radio.serial:
        return False  # beside an address, a serial can only narrow the search
    return selector(radio).get(key.removesuffix("0")) != value


def _foreign_sims(testbed: Testbed, section: type[CellSection]) -> Iterator[Mistake]:
    """Warn, once for both services, of SIMs whose network no cell broadcasts."""
    in_use = sections_in_use(testbed)
    cells = [testbed.settings(s, node) for s in in_use for node, _ in radio_ids(testbed, s.key)]
    plmns = tuple(sorted({settings.mcc + settings.mnc for settings in cells}))
    foreign = [name for name, sim in testbed.subscribers.items() if not sim.imsi.startswith(plmns)]
    if foreign and in_use[:1] == [section]:
        others = f", like those of {len(foreign) - 1} more SIMs," if foreign[1:] else ""
        cause = (
            f"the IMSI{others} does not begin with {' or '.join(plmns)}, the cells' mcc and mnc. "
            "A phone will see a foreign network, and may never try it unless roaming is on"
        )
        yield Mistake((*testbed.subscriber_path(foreign[0]), "imsi"), cause)


def _stranded_phones(testbed: Testbed, service: str) -> Iterator[Mistake]:
    """Warn of phones that may pick a cell in a cluster where their slice has no RBs."""
    on_air = {
        node.cluster
        for name, node in testbed.nodes.items()
        if any(radio.usrp for radio in radios_for(testbed, service, name))
    }
    for name, asked in testbed.slices_of(CellSlice).items():
        if asked.service != service:
            continue
        path = ("slices", name, "demand")
        located = {each: testbed.subscribers[each].cluster for each in asked.subscribers}
        for subscriber, cluster in located.items():
            if cluster and cluster not in asked.demand:
                yield Mistake(path, f"has no RBs in {cluster}, so {subscriber} gets no service")
        roaming = [subscriber for subscriber, cluster in located.items() if not cluster]
        if roaming and (missing := sorted(on_air - asked.demand.keys())):
            cause = (
                f"has no RBs in {', '.join(missing)}. If {' or '.join(roaming)} picks a cell "
                "there, it is stranded without service. Lock each phone to its cell's carrier, and "
                "give the subscriber that cluster"
            )
            yield Mistake(path, cause)
