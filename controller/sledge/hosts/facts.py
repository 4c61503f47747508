"""Facts: what a host reports about its units and itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sledge.hosts.units import Container, Unit


@dataclass(frozen=True)
class Finding:
    """A health problem of a unit. A fatal one is repaired by a restart."""

    message: str
    fatal: bool = False
    slice: str = ""
    """The one slice that it concerns, if any. That slice's tenant may then read the message."""
    notice: bool = False
    """Whether it only informs, so that the slice does not count as degraded."""


@dataclass(frozen=True)
class Tail:
    """The last whole lines of a file (up to 8 kB), and the seconds since it was written to."""

    text: str
    age: float


@dataclass(frozen=True)
class Usage:
    """The CPU time that a unit has used since its start, and its memory now."""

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
    """A process's watched files, by relative path.

    A container has `stdout`. If that shows no progress, and the container is 40 s old, it also has
    `earlier stdout`: how its output ended that long ago. Reading so far back is slow.
    """
    uptime: float = 0
    """Seconds since it started."""
    busy: bool = True
    """False for a container that has no thread running or waiting for CPU at this moment."""
    timer_lost: bool = False
    """It has a deadline or a storage limit, and the process that keeps those does not answer."""
    results_bytes: int = 0
    """The size of a container's results, with all else that it has written if it is isolated."""
    exit_code: int | None = None
    """Of a container whose program has ended by itself."""
    ended_ago: float | None = None
    """Seconds since a container has stopped."""
    ending: bool = False
    """It has been sent SIGTERM ahead of its deadline, so it needs no restart once it has ended."""
    stale: bool = False
    """Its image's name now stands for another version than the one that it was made from."""

    @property
    def done(self) -> bool:
        """Whether it was to run once, and has exited 0 or has failed for good."""
        return isinstance(self.unit, Container) and self.unit.done

    @property
    def outgrown(self) -> bool:
        """Whether it is stopped with more results than its storage allows. No restart helps."""
        limit = self.unit.storage if isinstance(self.unit, Container) else None
        return not self.running and limit is not None and self.results_bytes > limit

    @property
    def healthy(self) -> bool:
        is_as_asked = self.running or self.done or self.ending
        return is_as_asked and not any(each.fatal for each in self.findings)

    @property
    def has_failed_by_itself(self) -> bool:
        """Whether a job or a tenant's program has failed, through no fault of the testbed."""
        is_users = isinstance(self.unit, Container) and bool(self.unit.once or self.unit.run)
        has_failed = self.exit_code is not None and not (self.done and self.exit_code == 0)
        return is_users and (has_failed or self.outgrown)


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
    """A node's answer to one observation: its units, its identity and its lock."""

    held_by: str | None
    """Who has the lock, if it was tried for."""
    machine: str
    """Its host name and machine id."""
    address: str
    """The IP address on which its sshd took the login, whatever alias or gateway led there."""
    folder: str
    neighbours: tuple[str, ...]
    """The testbed's nodes that have a folder or a container on this machine."""
    roster: str | None
    units: tuple[Observed, ...]
    unseen: str | None
    """Why its containers are missing from `units`, if they are."""
    caches: tuple[str, ...]
    load: Load | None
    unseen_cores: float = 0
    """The quotas that those missing containers last had, and may still use."""
    instance: str = ""
    """Identifies the running system. It differs between clones that share `machine`."""
    login: str = ""
    other_logins: tuple[str, ...] = ()
    """The other logins that run processes of this node here, which this login cannot see."""
    newer_format: bool = False
    """Whether a later sledge-ctl has written some of its records."""
    results: Mapping[str, int] = field(default_factory=dict)
    """The bytes in each of its folders of results."""
    ports: frozenset[int] = frozenset()
    """The machine's ports that programs listen on, or that other nodes' containers have."""
    bridge: str = ""
    """The machine's address on Docker's bridge."""
    results_unused_since: Mapping[str, float] = field(default_factory=dict)
    """When `keep_results` began to run for each unused folder, in the controller's time."""
    lacks: Mapping[str, str] = field(default_factory=dict)
    """The services' `placement_needs` that it does not meet, each with what the check said."""
    unfinished_runs: Mapping[str, str] = field(default_factory=dict)
    """By folder of results: the `Container.run` that may go on with it."""


@dataclass(frozen=True)
class PullProgress:
    """How far a node has come in getting an image."""

    found: bool = True
    """Whether the registry has answered that it has the image."""
    bytes: int = 0
    total_bytes: int = 0
    """Of the layers whose download has begun."""
    ready: bool = False
    digest: str | None = None
    """Once it is ready: its registry's digest of it, if it came from one."""

    def __str__(self) -> str:
        if not self.total_bytes:
            return "asking its registry"
        sizes = f"{self.bytes / 1e6:.1f} of {self.total_bytes / 1e6:.1f} MB"
        return sizes if self.bytes < self.total_bytes else f"{sizes}, unpacking"


class Answer(NamedTuple):
    """Whether a host meets a requirement, and what the check printed."""

    met: bool
    output: str


class Claimant(NamedTuple):
    """The unit that holds a claim, such as a radio or a port."""

    testbed: str
    node: str
    unit: str
    folder: str
