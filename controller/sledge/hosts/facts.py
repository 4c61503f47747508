"""What a host reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sledge.hosts.units import Unit


@dataclass(frozen=True)
class Finding:
    """Something wrong with a unit. A restart is the cure for a fatal one."""

    message: str
    fatal: bool = False


@dataclass(frozen=True)
class Tail:
    """The last whole lines of a file (up to 8 kB), and the seconds since it was written to."""

    text: str
    age: float


@dataclass(frozen=True)
class Usage:
    cpu_seconds: float = 0
    memory_bytes: int = 0
    throttled_seconds: float = 0


@dataclass(frozen=True)
class Observed:
    """A unit as it is now: with the quota that Docker has, and the files that are on disk."""

    unit: Unit
    running: bool
    findings: tuple[Finding, ...] = ()
    usage: Usage | None = None
    """Only when the observation is a sample."""
    tails: Mapping[str, Tail] = field(default_factory=dict)
    """A process's watched files by relative path, or a container's output as `stdout`."""

    @property
    def healthy(self) -> bool:
        return self.running and not any(finding.fatal for finding in self.findings)


@dataclass(frozen=True)
class Load:
    """A machine's counters at one moment. The seconds are summed over the node's CPUs."""

    at: float
    busy_seconds: float
    total_seconds: float
    memory_used: int
    memory_total: int
    disk_used: int
    disk_free: int


@dataclass(frozen=True)
class Report:
    """All that one exchange with a node tells."""

    held_by: str | None
    """Who has the lock, if it was tried for."""
    machine: str
    address: str
    """The address at which it took our login, which no alias or gateway hides."""
    folder: str
    neighbours: tuple[str, ...]
    """The testbed's nodes that have left traces on this machine."""
    roster: str | None
    units: tuple[Observed, ...]
    unseen: str | None
    """Why its containers are missing from `units`, if they are."""
    caches: tuple[str, ...]
    load: Load | None


class Claimant(NamedTuple):
    testbed: str
    node: str
    unit: str
    folder: str
