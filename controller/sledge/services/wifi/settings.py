"""WiFi's keys in a testbed file."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sledge.services.wifi.phy import FREQUENCIES, Waveform
from sledge.testbed import Machine, Model, Radio, Section, Slice, Testbed, quantities
from sledge.testbed.fields import (
    ANY_SEPARATOR,
    COMMA_SEPARATED,
    ONE_OR_MANY,
    BitRate,
    Cluster,
    Count,
    FromTenantList,
    Hertz,
    Name,
    OpenToTenants,
    Seconds,
    Text,
    Variable,
    declares,
    matching,
    measured,
    refers_to,
    respelled,
)

SERVICE = "wifi"

_VIRTUAL_RATE = 600e3  # the bit/s that both ends can sustain on one core


def _channel(number: int) -> int:
    if number not in FREQUENCIES:
        raise ValueError(f"there is no channel {number}. They are 1 to 14, and 34 to 184")
    return number


def _width(hertz: float) -> float:
    if hertz not in (5e6, 10e6, 20e6):
        raise ValueError("should be 5 MHz, 10 MHz or 20 MHz")
    return hertz


def _ladder(bitrates: tuple[float, ...]) -> tuple[int, ...]:
    if not 1 <= len(bitrates) <= 8:
        raise ValueError("should list 1 to 8 bitrates")
    return tuple(sorted({int(round(bitrate, -3)) for bitrate in bitrates}))  # x264 counts kbit/s


def _rate(bits: float) -> float:
    if not 50e3 <= bits <= 54e6:
        raise ValueError("should be from 50 kbit/s to 54 Mbit/s")
    return bits


_QAM_FIRST = respelled(lambda encoding: re.sub(r"^(16|64)_?qam", r"qam\1", encoding))

Channel = Annotated[Count, AfterValidator(_channel)]
Rate = Annotated[BitRate, AfterValidator(_rate)]
Gain = Annotated[float, Field(ge=0, le=1), measured(quantities.FRACTION)]
Encoding = Literal[
    "bpsk_1_2", "bpsk_3_4", "qpsk_1_2", "qpsk_3_4",
    "qam16_1_2", "qam16_3_4", "qam64_2_3", "qam64_3_4",
]  # fmt: skip


class Station(Model):
    """The WiFi settings that a node or a client may override."""

    encoding: Annotated[Encoding, _QAM_FIRST, ANY_SEPARATOR] | None = None
    rate: Rate | None = None
    tx_gain: Gain = 0.75
    rx_gain: Gain = 0.75
    lo_offset: Annotated[Hertz, Field(le=20e6)] | None = None
    interpreter: Annotated[Text, matching(r"[^-=][^=]*", "a program")] = "/usr/bin/python3"
    environment: Mapping[Variable, Text] = {}
    phy_folder: Annotated[Text, matching(r"[/~].*", "a path that starts with / or ~")] | None = None


class Client(Machine):
    """A machine at the far end of a link."""

    radio: Radio
    wifi: Station = Field(default_factory=Station)


class Video(Model):
    """The DASH stream that a slice with `video: true` plays."""

    source: (
        Annotated[Text, matching(r"/.+|https?://.+", "an absolute path on the node, or a URL")]
        | None
    ) = None
    bitrates: Annotated[tuple[Rate, ...], ONE_OR_MANY, AfterValidator(_ladder)] = (
        150_000,
        400_000,
        1_000_000,
    )
    segment: Annotated[Seconds, Field(ge=0.2, le=10)] = 2
    length: Annotated[Seconds, Field(ge=1, le=600)] = 20
    port: Annotated[Count, Field(ge=1024, le=65535)] = 8211


class WifiSection(Station, Section):
    """The `wifi` section of a testbed file."""

    key = SERVICE
    testbed_wide = frozenset({"channels", "sample_rate", "clients"})
    machines_key = "clients"

    channels: Annotated[tuple[Channel, ...], COMMA_SEPARATED] = (1, 6, 11)
    sample_rate: Annotated[Hertz, AfterValidator(_width)] = 10e6
    clients: Mapping[Annotated[Name, declares("WiFi client")], Client] = {}
    video: Video = Field(default_factory=Video)
    count_own_frames: bool | None = None
    """Whether to budget CPU for a USRP's receiver decoding the frames that it sends itself."""

    def waveform(self, virtual: bool) -> Waveform:
        if virtual:
            # A virtual channel is clean and each sample costs CPU, so frames are kept short. The
            # tail cannot be much shorter: the receiver would hold each frame until the next came.
            return Waveform(self.sample_rate, self.encoding or "qam64_3_4", 100, 4000)
        # Upstream's padding, in which a USRP's amplifier settles.
        return Waveform(self.sample_rate, self.encoding or "qpsk_1_2", 10_000, 10_000)

    def shaped_rate(self, virtual: bool) -> int:
        """The bit/s that one end may send. The default leaves half the airtime to the peer."""
        half = round(self.waveform(virtual).capacity / 2, -4)
        default = min(half, _VIRTUAL_RATE) if virtual else half
        return round(self.rate or default)


class WifiSlice(Slice):
    """A request for WiFi links."""

    demand: Mapping[Cluster, Annotated[float, measured(quantities.LINKS)]]
    client: Annotated[
        Annotated[str, refers_to("WiFi client")] | None,
        FromTenantList("clients", "WiFi client", required=True),
    ] = None
    video: Annotated[bool, OpenToTenants()] = False
    source: Name | None = None
    """A transcode slice on the same node, whose DASH output is streamed in place of `video`."""

    @property
    def links(self) -> int:
        return round(sum(self.demand.values()))


def settings_on(testbed: Testbed, machine: str) -> WifiSection:
    """The section as a node or a client has overridden it."""
    section = testbed.settings(WifiSection, machine)
    if client := section.clients.get(machine):
        own = {key: getattr(client.wifi, key) for key in client.wifi.model_fields_set}
        return section.model_copy(update=own)
    return section


def radios_on(testbed: Testbed, machine: str) -> list[Radio]:
    """Those of a node's or a client's radios that can carry a link."""
    if node := testbed.nodes.get(machine):
        return [radio for radio in node.radios if radio.serves(SERVICE)]
    return [testbed.settings(WifiSection).clients[machine].radio]
