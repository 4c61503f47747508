"""Simulations of WiFi's programs for the mock. A link loses nothing, and carries its full rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from sledge.hosts import Imitation, Process, Scene
from sledge.services.wifi.phy import (
    BITS_PER_SYMBOL,
    FULL_FRAME,
    VIRTUAL_TRAFFIC_FACTOR,
    listening_cores,
    traffic_cores,
)
from sledge.services.wifi.programs.playback import BUFFER_SEGMENTS, choose
from sledge.services.wifi.programs.records import MTU, Interface, Phy, Traffic, Usrp, Viewing
from sledge.services.wifi.units import TRANSCEIVER
from sledge.services.wifi.video import PLAYER, SERVER

_TRANSCODED_BITRATE = 400_000
"""The bitrate that the mock assumes for any transcoder's output."""
_TCP_HEADERS = 52
_SEGMENT = MTU - _TCP_HEADERS


@dataclass(frozen=True)
class _Stream:
    """A video in its steady state. Rates are in bit/s."""

    bitrate: int
    goodput: float
    segment_seconds: float

    @property
    def downlink(self) -> float:
        return min(self.bitrate, self.goodput) * MTU / _SEGMENT

    @property
    def uplink(self) -> float:
        """The rate of TCP's acknowledgements, with one for each packet."""
        return self.downlink * _TCP_HEADERS / MTU

    def viewing(self, age: float) -> Viewing:
        gain = self.goodput / self.bitrate - 1
        if gain < 0:
            stalls = int(age * self.goodput / self.bitrate / self.segment_seconds)
            return Viewing(self.bitrate, 0, stalls, -gain * age)
        full = (BUFFER_SEGMENTS - 1) * self.segment_seconds
        return Viewing(self.bitrate, min(full, self.segment_seconds + gain * age), 0, 0)


class _Transceiver(Imitation):
    def start(self, scene: Scene) -> bool:
        interface, phy = _settings(_process(scene))
        scene.say(
            f"MAPPER: encoding: {list(BITS_PER_SYMBOL).index(phy.encoding)}\n"
            f"transceiver running on {interface.name} at {phy.frequency / 1e6:g} MHz\n"
        )
        return True

    def answers(self, scene: Scene) -> bool:
        return _hears_peer(_process(scene), scene)

    def load(self, scene: Scene) -> float:
        unit = _process(scene)
        virtual = Usrp.FILE not in unit.files
        idle = listening_cores(_settings(unit)[1].sample_rate, virtual)
        factor = VIRTUAL_TRAFFIC_FACTOR if virtual else 1
        return idle + factor * traffic_cores(*_sent_and_received(scene))

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        rate = _sent_and_received(scene)[1] / 8
        return Traffic(int(rate * scene.age), round(rate)).as_files()


class _VideoServer(Imitation):
    def start(self, scene: Scene) -> bool:
        scene.say("[notice] 1#1: start worker processes\n")
        return True


class _VideoPlayer(Imitation):
    def start(self, scene: Scene) -> bool:
        if stream := _stream(scene):
            scene.say(f"playing at {stream.bitrate / 1000:g} kbit/s\n")
        else:
            scene.say("cannot fetch the video: timed out\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        stream = _stream(scene)
        return (stream.viewing(scene.age) if stream else Viewing(0, 0, 1, 0)).as_files()


IMITATIONS = {TRANSCEIVER: _Transceiver(), SERVER: _VideoServer(), PLAYER: _VideoPlayer()}


def _process(scene: Scene) -> Process:
    assert isinstance(scene.unit, Process)
    return scene.unit


def _settings(transceiver: Process) -> tuple[Interface, Phy]:
    return _parse(transceiver.files[Interface.FILE], transceiver.files[Phy.FILE])


@lru_cache(maxsize=256)
def _parse(interface: str, phy: str) -> tuple[Interface, Phy]:
    return Interface.parse(interface), Phy.parse(phy)


def _hears_peer(transceiver: Process, scene: Scene) -> bool:
    own, tuned = _settings(transceiver)
    return any(
        (other.address, other.peer) == (own.peer, own.address)
        and (phy.frequency, phy.sample_rate) == (tuned.frequency, tuned.sample_rate)
        for other, phy in (_settings(unit) for unit in scene.others if unit.program == TRANSCEIVER)
    )


def _stream(scene: Scene) -> _Stream | None:
    """The video on this unit's link, if its server, player and transceivers all run."""
    me = _process(scene)
    parts = {(u.program, u.node): u for u in (*scene.others, me) if u.note == me.note}
    node, client = me.note["node"], me.note["client"]
    server, sender = parts.get((SERVER, node)), parts.get((TRANSCEIVER, node))
    if not (server and sender and (PLAYER, client) in parts and _hears_peer(sender, scene)):
        return None
    goodput = _settings(sender)[0].rate * _SEGMENT / FULL_FRAME
    if not server.setup:
        return _Stream(_TRANSCODED_BITRATE, goodput, segment_seconds=2)
    options = dict(pairwise(server.setup[0].argv))
    bitrates = [int(value) for option, value in options.items() if option.startswith("-b:v")]
    return _Stream(choose(bitrates, goodput), goodput, float(options["-seg_duration"]))


def _sent_and_received(scene: Scene) -> tuple[float, float]:
    if not (stream := _stream(scene)):
        return 0, 0
    if scene.unit.shares:
        return stream.downlink, stream.uplink
    return stream.uplink, stream.downlink
