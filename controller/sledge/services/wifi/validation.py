"""Checks of WiFi's settings that involve several keys, such as overlapping channels."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

from sledge.errors import KeyPath, Mistake, suggest
from sledge.services.transcode.settings import TranscodeSlice
from sledge.services.wifi.phy import FREQUENCIES, VIRTUAL_LINK_CORES, overlap
from sledge.services.wifi.settings import SERVICE, WifiSection, WifiSlice, radios_on, settings_on
from sledge.testbed import Collateral, Radio, Slice, Testbed
from sledge.testbed.spectrum import breach


class _RadioEntry(NamedTuple):
    machine: str
    host: str
    radio: Radio
    path: KeyPath


def mistakes(testbed: Testbed) -> Iterator[Mistake]:
    section = testbed.settings(WifiSection)
    on_nodes = [
        _RadioEntry(name, node.host, radio, ("nodes", name, "radios", index))
        for name, node in testbed.nodes.items()
        for index, radio in enumerate(node.radios)
    ]
    on_clients = [
        _RadioEntry(name, client.host, client.radio, (SERVICE, "clients", name, "radio"))
        for name, client in section.clients.items()
    ]
    ends = [each for each in on_nodes if each.radio.serves(SERVICE)] + on_clients

    yield from _overlaps(section)
    if ends or "channels" in section.model_fields_set:
        yield from _outside_spectrum(testbed, section)
    yield from _shared_radios(on_nodes, on_clients)
    yield from _unpairable(ends)
    yield from _excessive_rates(testbed, ends)
    for end in ends:
        if end.radio.usrp and section.sample_rate not in end.radio.usrp.wifi_sample_rates:
            widths = " or ".join(f"{rate / 1e6:g} MHz" for rate in end.radio.usrp.wifi_sample_rates)
            cause = (
                f"an {end.radio.model.upper()}'s clock cannot make WiFi's "
                f"{section.sample_rate / 1e6:g} MHz. Set wifi.sample_rate to {widths}"
            )
            yield Mistake((*end.path, "model"), cause)
    for name in section.clients:
        if name in testbed.nodes:
            cause = "is also the name of a node. Give the client a name of its own"
            yield Mistake((SERVICE, "clients", name), cause)
    for name, asked in testbed.slices_of(WifiSlice).items():
        if asked.client and asked.links > 1:
            cause = f"carries one link, and the slice asks for {asked.links}. Leave the client out"
            yield Mistake(("slices", name, "client"), cause)
        if (source := testbed.slices.get(asked.source or "")) and (lack := _unfit(source, asked)):
            yield Mistake(("slices", name, "source"), f"{asked.source} {lack}")


def _unfit(source: Slice, asked: WifiSlice) -> str | None:
    if not (isinstance(source, TranscodeSlice) and source.output == "dash"):
        return "should be a transcode slice with `output: dash`"
    if lacking := sorted(asked.demand.keys() - source.demand.keys()):
        return f"asks for nothing in {', '.join(lacking)}, and must run on each link's node"
    return None


def warnings(testbed: Testbed) -> Iterator[Mistake]:
    for name, asked in testbed.slices_of(WifiSlice).items():
        if asked.source and asked.source not in testbed.slices:  # a scenario may add it
            hint = suggest(asked.source, testbed.slices)
            cause = f'there is no slice "{asked.source}", so this one waits.{hint}'
            yield Mistake(("slices", name, "source"), cause)
    yield from _poor_default_budgets(testbed)


def _poor_default_budgets(testbed: Testbed) -> Iterator[Mistake]:
    """Warn of the default CPU budget: too low for a USRP, and too high for a virtual link."""
    underbudgeted = []
    for name, node in testbed.nodes.items():
        stated, radios = node.collateral.get(SERVICE, Collateral()), radios_on(testbed, name)
        if stated.cores is not None or stated.cores_curve or not radios:
            continue
        settings = settings_on(testbed, name)
        if radios[0].usrp and settings.count_own_frames is None:
            underbudgeted.append(name)
        elif radios[0].virtual and not (settings.rate or settings.encoding):
            cause = (
                "budgets a virtual WiFi link at over twice the CPU that it takes. Give it "
                f"`collateral: {{wifi: {{idle_cores: {VIRTUAL_LINK_CORES}, cores: 0}}}}`, "
                "or what `calibrate` measures"
            )
            yield Mistake(("nodes", name), cause)
    if underbudgeted:
        cause = (
            f"is not set, so the CPU of {', '.join(underbudgeted)} is probably budgeted too low: "
            "a USRP also decodes the frames that it sends. Set it to true, or to false to keep this"
        )
        yield Mistake((SERVICE, "count_own_frames"), cause)


def _overlaps(section: WifiSection) -> Iterator[Mistake]:
    width = section.sample_rate
    for one, other in combinations(section.channels, 2):
        if one == other:
            yield Mistake((SERVICE, "channels"), f"has channel {one} twice")
        elif overlap(one, other, width):
            cause = f"{one} and {other} overlap, since each is {width / 1e6:g} MHz wide. Drop one"
            yield Mistake((SERVICE, "channels"), cause)


def _outside_spectrum(testbed: Testbed, section: WifiSection) -> Iterator[Mistake]:
    default = "" if "channels" in section.model_fields_set else ", one of the defaults,"
    for channel in section.channels:
        if cause := breach(testbed.spectrum, FREQUENCIES[channel], section.sample_rate):
            yield Mistake((SERVICE, "channels"), f"channel {channel}{default} {cause}")


def _shared_radios(on_nodes: list[_RadioEntry], on_clients: list[_RadioEntry]) -> Iterator[Mistake]:
    owners = {(each.host, each.radio.claims): each.machine for each in on_nodes}
    for machine, host, radio, path in on_clients:
        if radio.claims and (host, radio.claims) in owners:
            cause = f"{radio.address} is already a radio of {owners[host, radio.claims]}"
            yield Mistake((*path, "address"), cause)
        owners.setdefault((host, radio.claims), machine)


def _unpairable(ends: list[_RadioEntry]) -> Iterator[Mistake]:
    """Find radios that cannot reach each other. Admission may pair any radio with any client."""
    for end in ends[1:]:
        first = ends[0]
        if end.radio.virtual != first.radio.virtual:
            kind = "virtual" if first.radio.virtual else "a USRP"
            cause = (
                f"cannot share the air with the radio of {first.machine}, which is {kind}. "
                "Make all of WiFi's radios virtual, or none"
            )
            yield Mistake(end.path, cause)
        elif end.radio.virtual and end.host != first.host:
            cause = f'is virtual, so it must be on the same host as {first.machine}: "{first.host}"'
            yield Mistake(end.path, cause)


def _excessive_rates(testbed: Testbed, ends: list[_RadioEntry]) -> Iterator[Mistake]:
    shared = testbed.settings(WifiSection)
    for end in ends:
        settings = settings_on(testbed, end.machine)
        waveform = settings.waveform(end.radio.virtual)
        capacity = waveform.capacity
        if settings.rate and settings.rate > capacity:
            inherited = (settings.rate, settings.encoding) == (shared.rate, shared.encoding)
            owner = end.path[:2] if end.machine in testbed.nodes else end.path[:3]
            cause = (
                f"is more than the {capacity // 1e4 / 100:g} Mbit/s that {waveform.encoding} "
                f"carries at {settings.sample_rate / 1e6:g} MHz. Lower it, or raise the encoding"
            )
            yield Mistake((*(() if inherited else owner), SERVICE, "rate"), cause)
