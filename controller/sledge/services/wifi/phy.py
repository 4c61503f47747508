"""The 802.11a/g physical layer: its channels, the airtime of frames, and its CPU cost."""

import math
from dataclasses import dataclass

from sledge.services.wifi.programs.records import MTU

FREQUENCIES = (
    {n: (2407 + 5 * n) * 1e6 for n in range(1, 14)}
    | {14: 2484e6}
    | {n: (5000 + 5 * n) * 1e6 for n in range(34, 185)}
)
"""The centre of each channel, in Hz."""
BITS_PER_SYMBOL = {
    "bpsk_1_2": 24,
    "bpsk_3_4": 36,
    "qpsk_1_2": 48,
    "qpsk_3_4": 72,
    "qam16_1_2": 96,
    "qam16_3_4": 144,
    "qam64_2_3": 192,
    "qam64_3_4": 216,
}
FULL_FRAME = MTU + 14
"""The bytes in the largest frame as the shaper counts them, with the Ethernet header."""

_SYMBOL_SAMPLES = 80
_PREAMBLE_SYMBOLS = 5
_SERVICE_AND_TAIL_BITS = 22
_MAC_AND_LLC_BYTES = 36

# A transceiver's CPU seconds, measured with ZeroMQ in place of a radio.
_PER_SAMPLE = 0.7 / 10e6
_PER_BIT_SENT = 0.4 / 1e6
_PER_BIT_RECEIVED = 0.75 / 1e6

VIRTUAL_LINK_CORES = 0.33
"""A budget for both ends of a default virtual link: the 0.28 that was measured, and a margin."""
VIRTUAL_TRAFFIC_FACTOR = 0.45
"""The part of `traffic_cores` that a virtual link really takes, since its frames are short."""


def overlap(channel: int, other: int, width: float) -> bool:
    return abs(FREQUENCIES[channel] - FREQUENCIES[other]) < width


@dataclass(frozen=True)
class Waveform:
    """How a transmitter sends frames: its sample rate, encoding and padding in samples."""

    sample_rate: float
    encoding: str
    pad_front: int
    pad_tail: int

    def samples(self, packet_bytes: int) -> int:
        bits = _SERVICE_AND_TAIL_BITS + 8 * (packet_bytes + _MAC_AND_LLC_BYTES)
        symbols = _PREAMBLE_SYMBOLS + math.ceil(bits / BITS_PER_SYMBOL[self.encoding])
        return self.pad_front + _SYMBOL_SAMPLES * symbols + self.pad_tail

    @property
    def capacity(self) -> float:
        """The bit/s of full frames sent back to back."""
        return 8 * FULL_FRAME * self.sample_rate / self.samples(MTU)

    @property
    def least_charge(self) -> int:
        """The bytes that the shaper charges for the smallest frame, to match its airtime."""
        return math.ceil(FULL_FRAME * self.samples(0) / self.samples(MTU))


def listening_cores(sample_rate: float, virtual: bool) -> float:
    """The cores that an idle link takes. A virtual radio delivers no samples between frames."""
    return 0.0 if virtual else sample_rate * _PER_SAMPLE


def traffic_cores(sent: float, received: float) -> float:
    """The cores that encoding and decoding traffic takes, for rates in bit/s."""
    return sent * _PER_BIT_SENT + received * _PER_BIT_RECEIVED
