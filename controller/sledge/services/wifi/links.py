"""Assign a channel and a client to each radio that admission granted to a WiFi slice."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network
from typing import NamedTuple, Self, TypeVar

from sledge.esp import Grant
from sledge.hosts import Command, Unit
from sledge.services.service import Situation
from sledge.services.wifi.phy import FREQUENCIES, overlap
from sledge.services.wifi.settings import WifiSection, WifiSlice

Choice = TypeVar("Choice")

_ADDRESSES = IPv4Network("198.18.0.0/15")  # set aside for test networks, so no site routes it
_SUBNET_SIZE = 4


class GrantedRadio(NamedTuple):
    """A radio that a slice was granted."""

    slice: str
    node: str
    radio: str | None


@dataclass(frozen=True)
class Link:
    """A link from a node's radio to a client. Each of its units stores this as its note."""

    testbed: str
    slice: str
    node: str
    radio: str | None
    channel: int
    client: str

    @classmethod
    def of(cls, unit: Unit) -> Self:
        return cls(**unit.note)

    @property
    def granted_radio(self) -> GrantedRadio:
        return GrantedRadio(self.slice, self.node, self.radio)

    @property
    def access_point_address(self) -> str:
        return str(_ADDRESSES[_SUBNET_SIZE * self._subnet + 1])

    @property
    def client_address(self) -> str:
        return str(_ADDRESSES[_SUBNET_SIZE * self._subnet + 2])

    @property
    def access_point_interface(self) -> str:
        return f"sledge-ap{self._subnet}"

    @property
    def client_interface(self) -> str:
        return f"sledge-cl{self._subnet}"

    @property
    def client_namespace(self) -> str:
        return f"sledge-{self.testbed}-{self.client}"

    @property
    def _subnet(self) -> int:
        """The index of the link's /30. If two testbeds draw the same, the units' claims clash."""
        subnets = _ADDRESSES.num_addresses // _SUBNET_SIZE
        return (zlib.crc32(self.testbed.encode()) + self.channel) % subnets

    def unit_name(self, part: str) -> str:
        return f"{part}-{self.slice}-ch{self.channel}"


def in_namespace(namespace: str, *argv: str) -> Command:
    return Command(("ip", "netns", "exec", namespace, *argv), root=True)


def occupancy(channel: int) -> str:
    return f"WiFi channel {channel}"


def usable_channels(situation: Situation) -> list[int]:
    """The testbed's channels, less those on which a lost machine may still be transmitting."""
    section = situation.testbed.settings(WifiSection)
    taken = [channel for channel in FREQUENCIES if occupancy(channel) in situation.occupied]
    return [
        channel
        for channel in section.channels
        if not any(overlap(channel, other, section.sample_rate) for other in taken)
    ]


def usable_clients(situation: Situation) -> list[str]:
    clients = situation.testbed.settings(WifiSection).clients
    return [name for name in clients if name not in situation.lost]


def assign(situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> list[Link]:
    """A link for each grant. A running one keeps its channel, and its client if it can."""
    testbed = situation.testbed
    slices = testbed.slices_of(WifiSlice)
    radios = sorted(
        GrantedRadio(name, each.node, each.device) for name in grants for each in grants[name]
    )
    running = [link for link in map(Link.of, situation.running) if link.granted_radio in radios]

    named = [(radio, client) for radio in radios if (client := slices[radio.slice].client)]
    wanted = {asked.client for asked in slices.values()}
    clients = _distribute(
        sorted(usable_clients(situation), key=lambda client: client in wanted),
        radios,
        named + [(link.granted_radio, link.client) for link in running],
    )
    channels = _distribute(
        usable_channels(situation), radios, [(link.granted_radio, link.channel) for link in running]
    )
    return [Link(testbed.name, *radio, channels[radio], clients[radio]) for radio in radios]


def _distribute(
    choices: Iterable[Choice],
    radios: Sequence[GrantedRadio],
    preferences: Iterable[tuple[GrantedRadio, Choice]],
) -> dict[GrantedRadio, Choice]:
    """Give each radio one choice: by the preferences, in order, and then the first free one."""
    free = list(choices)
    given: dict[GrantedRadio, Choice] = {}
    for radio, choice in preferences:
        if radio not in given and choice in free:
            free.remove(choice)
            given[radio] = choice
    return given | {radio: free.pop(0) for radio in radios if radio not in given}
