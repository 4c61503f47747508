"""The JSON files that pass between the controller and these programs."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import ClassVar, TypeVar

AnyRecord = TypeVar("AnyRecord", bound="Record")

MTU = 1492
"""The largest IP packet. The MAC block's thread dies above 1500 bytes with the LLC header."""
PROBE_TOS = "0x10"
"""The IP type of service of the health check's pings. Their answers get the same."""


@dataclass(frozen=True)
class Record:
    """The base class of these files: a dataclass that is stored as JSON under `FILE`."""

    FILE: ClassVar[str]

    @classmethod
    def parse(cls: type[AnyRecord], text: str) -> AnyRecord:
        return cls(**json.loads(text))

    @classmethod
    def load(cls: type[AnyRecord]) -> AnyRecord:
        return cls.parse(Path(cls.FILE).read_text(encoding="ascii"))

    def as_files(self) -> dict[str, str]:
        return {self.FILE: json.dumps(asdict(self), indent=1) + "\n"}

    def save(self) -> None:
        """Replace the file by a rename, since the controller may read it at any moment."""
        for name, text in self.as_files().items():
            Path(f"{name}.new").write_text(text, encoding="ascii")
            os.replace(f"{name}.new", name)


@dataclass(frozen=True)
class Interface(Record):
    """The network device at one end of a link."""

    FILE = "interface.json"

    name: str
    namespace: str | None
    address: str
    peer: str
    rate: int
    """The most that this end may send, in bit/s."""
    least_charge: int
    """The bytes that the shaper charges for the smallest packet, for its preamble and padding."""


@dataclass(frozen=True)
class Phy(Record):
    """The channel and the waveform of one end of a link."""

    FILE = "phy.json"

    folder: str | None
    frequency: float
    sample_rate: float
    encoding: str
    pad_front: int
    pad_tail: int


@dataclass(frozen=True)
class Usrp(Record):
    """How to open and tune a USRP. A virtual radio has no such file."""

    FILE = "usrp.json"

    args: str
    clock: str
    tx_gain: float
    rx_gain: float
    lo_offset: float


@dataclass(frozen=True)
class Traffic(Record):
    """What one end has received from its peer, in IP packets."""

    FILE = "traffic.json"

    received_bytes: int
    bytes_per_second: float


@dataclass(frozen=True)
class Viewing(Record):
    """The player's report of what a viewer would see."""

    FILE = "viewing.json"

    bitrate: int
    """The bitrate of the latest segment, in bit/s."""
    buffer_seconds: float
    stalls: int
    stalled_seconds: float
    idle_seconds: float = 0
    """The time since a request last brought data, or failed."""
