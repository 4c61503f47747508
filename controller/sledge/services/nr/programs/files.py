"""The two files through which the controller and a cell's agent talk.

The policy is a JSON list of slices, each with its `sd`, `slice`, `ratio` and `sims`. The status has
a line of JSON for each UE and then one for the cell, so that the end of it can be read alone.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

POLICY = "policy.json"
STATUS = "status"
SST = 1
"""The slice/service type of every S-NSSAI: mobile broadband."""


class UeStatus(NamedTuple):
    """A connected UE's last second of radio time."""

    imsi: str
    sd: int
    downlink: float
    uplink: float
    """Both directions are in bytes per second."""
    blocks: float
    """Its downlink RBs in the mean slot."""


@dataclass
class Status:
    """What the agent knows of its cell."""

    ues: list[UeStatus] = field(default_factory=list)
    enforced: str = ""
    """The SHA-256 of the latest policy file that the gNB and the core have been given in full."""
    broken: bool = False
    """Whether `faults` have lasted so long that the cell needs a restart."""
    faults: list[str] = field(default_factory=list)
    doubts: list[tuple[int, str]] = field(default_factory=list)
    """Each SD whose share is not in force, with the evidence."""
    strangers: list[tuple[str, int]] = field(default_factory=list)
    """Each IMSI that has a session in an SD which the policy does not give it."""

    def text(self) -> str:
        cell = {key: value for key, value in asdict(self).items() if key != "ues"}
        return "".join(f"{json.dumps(line)}\n" for line in [*self.ues, cell])

    @classmethod
    def parse(cls, text: str) -> Status:
        *ues, cell = map(json.loads, text.splitlines())
        return cls([UeStatus(*ue) for ue in ues], **cell)
