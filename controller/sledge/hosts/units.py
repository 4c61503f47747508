"""Units: the three kinds of thing that sledge keeps on a host, described as plain values.

Each process and each set of files has a folder named after it. A node's folders are siblings, so
one unit reaches another as `../<name>`. Folders are private to the login, and files have mode 0600.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

CPU_PERIOD = 100_000
"""Microseconds. A container's quota is its cores times this."""


def as_fields(value: Any) -> dict[str, Any]:
    """A `default` for JSON. It is several times faster than `asdict`, which copies deeply."""
    return {each.name: getattr(value, each.name) for each in fields(value)}


class UnitId(NamedTuple):
    node: str
    name: str


@dataclass(frozen=True)
class Share:
    """What one slice holds through a unit. The next plan reads it back from the host."""

    slice: str
    amount: float
    radio: str | None = None
    grains: tuple[int, ...] = ()


@dataclass(frozen=True)
class Cpus:
    """CPUs `first` to `last`, or to the machine's last."""

    first: int = 0
    last: int | None = None

    def __str__(self) -> str:
        return f"{self.first}-{'' if self.last is None else self.last}"


@dataclass(frozen=True)
class Command:
    """A program and its arguments, run with no shell. The sbin folders are on its PATH."""

    argv: tuple[str, ...]
    env: Mapping[str, str] = field(default_factory=dict)
    root: bool = False
    """Run it through `sudo -n`, unless the login is root."""
    timeout: float = 30
    """Seconds, for a command that is meant to end."""


@dataclass(frozen=True)
class DockerQuery:
    """A path of the Docker engine's API to GET."""

    path: str
    timeout: float = 60


@dataclass(frozen=True)
class Need:
    """Something that a host must have. It does if the command, which changes nothing, succeeds."""

    name: str
    command: Command | DockerQuery
    remedy: str
    essential: bool = True
    """Whether `apply` checks it before starting anything. `doctor` checks them all."""
    unless_claimed: str | None = None
    """A claim. While any process on the machine holds it, the command is not run."""


@dataclass(frozen=True)
class Sign:
    """A regular expression that appears in the log of this unit, or of a sibling, once it is up."""

    pattern: str
    unit: str | None = None


@dataclass(frozen=True)
class Symptom:
    """A regular expression that means trouble when a line of the log matches it."""

    pattern: str
    meaning: str
    """What is wrong and what to do, as sentences."""
    fatal: bool = True
    """A fatal one fails a start, and has a running process restarted. Others are only reported."""


@dataclass(frozen=True)
class Health:
    """How to tell that a process works.

    It is ready once every sign is seen, the probe passes, and it is still alive with no fatal
    symptom `settle` seconds later. `status` and `apply` look for symptoms and run the probe again.
    """

    signs: tuple[Sign, ...] = ()
    symptoms: tuple[Symptom, ...] = ()
    proofs: tuple[Symptom, ...] = ()
    """The reverse of symptoms: a start fails if the log lacks one by the time all else is ready."""
    probe: Command | None = None
    probe_failure: str = ""
    """What a failed probe means and what to do, as sentences."""
    settle: float = 0.3
    timeout: float = 60


@dataclass(frozen=True, kw_only=True)
class _Unit:
    node: str
    name: str
    service: str
    stage: int = 0
    """Lower stages start first and stop last. A stage is ready before the next one starts."""
    shares: tuple[Share, ...] = ()
    group: str | None = None
    """Units of one group, on any node, serve the slices that any of them has a share for."""
    note: Mapping[str, Any] = field(default_factory=dict)
    """JSON that the service reads back from the host, to keep its choices stable."""

    _LIVE: ClassVar[frozenset[str]]
    """The fields that can differ without a restart."""

    @property
    def id(self) -> UnitId:
        return UnitId(self.node, self.name)

    @cached_property
    def digest(self) -> str:
        """A hash of the settings that only a restart can change."""
        settings = {key: value for key, value in self.plain.items() if key not in self._LIVE}
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def plain(self) -> dict[str, Any]:
        """Its fields in a form that is equal before and after a trip to the host."""
        return dict(json.loads(json.dumps(self, default=as_fields), parse_int=float))


@dataclass(frozen=True, kw_only=True)
class Files(_Unit):
    """Files that a process reads while it runs. Each is replaced whole, by a rename."""

    kind: Literal["files"] = "files"
    files: Mapping[str, str] = field(repr=False)
    settle: float = 0
    """Seconds after a change by which the reader has noticed it."""

    _LIVE = frozenset({"files", "settle", "shares", "note", "stage", "group"})


@dataclass(frozen=True, kw_only=True)
class Process(_Unit):
    """A program that runs in its own folder and outlives the connection.

    Both of its output streams go to the file `log`. Stopping it ends its descendants too.
    """

    kind: Literal["process"] = "process"
    program: str
    """What to call it in messages. The mock picks its imitation by this name."""
    command: Command
    files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Written before it starts. A path that ends in a slash makes an empty folder."""
    setup: tuple[Command, ...] = ()
    teardown: tuple[Command, ...] = ()
    """Run after it has ended, even if it never started. Their failures are ignored."""
    cpus: Cpus = Cpus()
    claims: tuple[str, ...] = ()
    """What it needs to itself on its machine, whichever testbed asks: "radio 192.0.2.10"."""
    occupies: tuple[str, ...] = ()
    """What it uses across the testbed. That stays taken while its host is out of reach."""
    restarts_with: tuple[UnitId, ...] = ()
    """It is restarted whenever one of these is started or restarted."""
    health: Health = Health()
    grace: float = 8
    """Seconds between SIGTERM and SIGKILL."""
    watch: tuple[str, ...] = ()
    """Globs of files whose ends are reported with every observation."""
    trim: tuple[str, ...] = ()
    """Globs of files that grow without end. Like the log, each is cut back when it gets large."""
    cache: bool = False
    """Give it a folder `cache`, kept over restarts and `destroy`, until a plan drops the unit."""
    kept: bool = False
    """Give it the node's folder `kept`, which only `destroy --purge` removes."""
    secrets: tuple[str, ...] = field(default=(), repr=False)
    """Text to blank out of whatever is read from its log."""

    _LIVE = frozenset({"health", "grace", "watch", "stage", "restarts_with", "teardown"})


@dataclass(frozen=True, kw_only=True)
class Container(_Unit):
    """A Docker container for one slice, whose one share is its CPU quota in cores."""

    kind: Literal["container"] = "container"
    image: str
    argv: tuple[str, ...]
    cpus: Cpus
    mounts: Mapping[str, str] = field(default_factory=dict)
    """Paths on the host, and where each appears, read-only, in the container."""
    network: bool = False
    sign: str = ""
    """A regular expression that appears in its standard output once it is up."""

    _LIVE = frozenset({"shares", "cpus", "sign", "stage"})

    @property
    def program(self) -> str:
        return self.argv[0]

    @property
    def cores(self) -> float:
        return self.shares[0].amount


Unit = Files | Process | Container


def occupies(unit: Unit | None) -> tuple[str, ...]:
    return unit.occupies if isinstance(unit, Process) else ()
