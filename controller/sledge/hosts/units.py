"""Units: the three kinds of thing that sledge keeps on a host, described as plain values.

Each process and each set of files has a folder named after it. A node's folders are siblings, so
one unit reaches another as `../<name>`. Folders are private to the login, and files have mode 0600.
"""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

from sledge.hosts.helper.records import PROGRAMS

CPU_PERIOD = 100_000
"""Microseconds. A container's quota is its cores times this."""
RESULTS = "/results"

_COMMENTS = re.compile(r"^[ \t]*(?:(?:#|//).*)?\n", re.MULTILINE)


def as_fields(value: Any) -> dict[str, Any]:
    """A `default` for JSON. It is several times faster than `asdict`, which copies deeply."""
    return {each.name: getattr(value, each.name) for each in fields(value)}


class UnitId(NamedTuple):
    """The node and name that identify a unit within its testbed."""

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
    """A range of CPUs: `first` to `last`, or to the machine's last."""

    first: int = 0
    last: int | None = None

    def __str__(self) -> str:
        return f"{self.first}-{'' if self.last is None else self.last}"


@dataclass(frozen=True)
class Command:
    """A program and its arguments, run with no shell. The sbin folders are on its PATH."""

    argv: tuple[str, ...]
    env: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Variables, which never appear on a command line."""
    root: bool = False
    """Run it through `sudo -n`, unless the login is root."""
    timeout: float = 30
    """Seconds, for a command that is meant to end."""


@dataclass(frozen=True)
class DockerQuery:
    """A path of the Docker engine's API to GET."""

    path: str
    timeout: float = 60
    expect: str | None = None
    """A key of the answer that must be true."""


@dataclass(frozen=True)
class IsolationQuery:
    """Asks whether a machine can isolate containers, under a Docker `runtime` if one is named."""

    runtime: str | None = None
    timeout: float = 60


@dataclass(frozen=True)
class Need:
    """A requirement that a host must meet. It is met if the command succeeds."""

    name: str
    command: Command | DockerQuery | IsolationQuery
    remedy: str
    essential: bool = True
    """Whether `apply` checks it before starting anything. `doctor` checks them all."""
    unless_claimed: str | None = None
    """The name of a claim. The check is skipped while a process on the machine holds it."""
    advisory: bool = False
    """Whether a lack is only a note in `doctor`, because nothing in the file needs it yet."""
    symptoms: tuple["Symptom", ...] = ()
    """Causes that the command's output may show. The first that matches gives the remedy."""


@dataclass(frozen=True)
class Sign:
    """A readiness pattern: it appears in the log of this unit, or of a sibling, once it is up."""

    pattern: str
    unit: str | None = None


@dataclass(frozen=True)
class Symptom:
    """An error pattern: a line of the log that matches it means that something is wrong."""

    pattern: str
    meaning: str
    """What is wrong and what to do, as sentences."""
    fatal: bool = True
    """A fatal symptom fails a start, or restarts a running process. Others are only reported."""


@dataclass(frozen=True)
class Health:
    """The health checks of a process.

    It is ready once every sign is seen, the probe passes, and it is still alive with no fatal
    symptom `settle` seconds later. `status` and `apply` look for symptoms and run the probe again.
    """

    signs: tuple[Sign, ...] = ()
    symptoms: tuple[Symptom, ...] = ()
    proofs: tuple[Symptom, ...] = ()
    """Patterns that the log must match by the time all else is ready, or the start fails."""
    probe: Command | None = None
    probe_failure: str = ""
    """What a failed probe means and what to do, as sentences."""
    settle: float = 0.3
    timeout: float = 60


@dataclass(frozen=True, kw_only=True)
class _Unit:
    """The fields that every kind of unit has."""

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
    end: float | None = None
    """The controller's Unix time at which the host stops it, with or without a controller."""
    slice_ends: Mapping[str, float] = field(default_factory=dict)
    """The deadline of each slice in `shares` that has one."""
    rentals: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)
    """For each slice in `shares` that a tenant rents, JSON that says whose it is and what was
    asked."""

    _LIVE: ClassVar[frozenset[str]]
    """The fields that can differ without a restart."""

    @property
    def id(self) -> UnitId:
        return UnitId(self.node, self.name)

    def with_rentals(self, rentals: Mapping[str, Mapping[str, Any]]) -> Self:
        """A copy of the unit that records the rentals of its own slices."""
        held = {
            share.slice: rentals[share.slice] for share in self.shares if share.slice in rentals
        }
        return replace(self, rentals=held) if held or self.rentals else self

    @cached_property
    def digest(self) -> str:
        """A hash of `start_settings`."""
        text = json.dumps(self.start_settings(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def start_settings(self) -> dict[str, Any]:
        """The settings that only a restart can change."""
        live = self._LIVE | {"end", "slice_ends", "rentals"}
        return {key: value for key, value in self.plain.items() if key not in live}

    @cached_property
    def plain(self) -> dict[str, Any]:
        """Its fields as JSON values, which compare equal after being stored on a host."""
        return dict(json.loads(json.dumps(self, default=as_fields), parse_int=float))


@dataclass(frozen=True, kw_only=True)
class Files(_Unit):
    """Files that a process reads while it runs. Each is replaced whole, by a rename."""

    kind: Literal["files"] = "files"
    files: Mapping[str, str] = field(repr=False)
    settle: float = 0
    """Seconds after a change by which the reader has noticed it."""
    acknowledgement: Command | None = None
    """Run in their folder after each change. It waits until the reader has put the change in
    force, and if it fails, so does the change."""
    successor: "Files | None" = field(default=None, repr=False)
    """The files that replace these at `end`, if some of their slices run on after it."""

    _LIVE = frozenset(
        {"files", "settle", "acknowledgement", "successor", "shares", "note", "stage", "group"}
    )


@dataclass(frozen=True, kw_only=True)
class Process(_Unit):
    """A program that runs in its own folder and outlives the connection.

    Both of its output streams go to the file `log`. Stopping it ends its descendants too.
    """

    kind: Literal["process"] = "process"
    program: str
    """What to call it in messages. The mock picks its fake by this name."""
    command: Command
    launcher: tuple[str, ...] = ()
    """A program that starts first, with the claims held, and is given `command` to become.

    It can refuse a start by exiting. A change to it needs no restart.
    """
    files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Written before it starts. A path that ends in a slash makes an empty folder.

    Files under `programs/` are our own code. They are replaced without a restart, and so are
    the comments of `.conf` files, because an upgrade must not interrupt a radio for either.
    """
    setup: tuple[Command, ...] = ()
    teardown: tuple[Command, ...] = ()
    """Run after it has ended, even if it never started. Their failures are ignored."""
    cpus: Cpus = Cpus()
    claims: tuple[str, ...] = ()
    """What it locks on its machine against every testbed, such as "radio 192.0.2.10"."""
    occupies: tuple[str, ...] = ()
    """Testbed-wide resources, such as a channel. They stay taken while its host is down."""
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

    _LIVE = frozenset(
        {"health", "grace", "watch", "trim", "stage", "restarts_with", "teardown"}
        | {"occupies", "secrets", "launcher"}
    )

    def start_settings(self) -> dict[str, Any]:
        files = {
            path: _COMMENTS.sub("", text) if path.endswith(".conf") else text
            for path, text in self.files.items()
            if not path.startswith(PROGRAMS)
        }
        return super().start_settings() | {"files": files}


Pull = Literal["never", "missing", "always"]


@dataclass(frozen=True)
class ImageSource:
    """An image that a node is to get, and when it pulls it for that."""

    image: str
    pull: Pull
    booking_tag: str | None = None
    """A tag under which the node keeps the version that it gets first, and then always uses."""


@dataclass(frozen=True)
class Isolation:
    """Puts a container on its tenant's own network, and counts all that it writes."""

    tenant: str
    runtime: str | None = None
    """The Docker runtime to run it with, if not the default."""
    resolves_names: bool = False
    """Whether Docker passes its DNS queries on, which may leave by the node's own resolver."""


@dataclass(frozen=True)
class Firewall:
    """Where a node's isolated containers get their addresses, and where they may connect to."""

    subnets: str
    egress: tuple[tuple[bool, str], ...] = ()
    """Whether each IPv4 network is open. The first match counts, and with none it is closed."""


@dataclass(frozen=True, kw_only=True)
class Container(_Unit):
    """A Docker container for one slice, whose one share is its CPU quota in cores."""

    kind: Literal["container"] = "container"
    image: str
    argv: tuple[str, ...] = field(repr=False)
    """What replaces the image's entry point, if anything does."""
    cpus: Cpus
    mounts: Mapping[str, str] = field(default_factory=dict)
    """Paths on the host, and where each appears, read-only, in the container."""
    files: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Text to put at absolute paths in the container before it starts."""
    network: bool | Literal["host"] = False
    """Whether it has a network: its own, behind Docker's bridge, or the host's."""
    sign: str = ""
    """A regular expression that appears in its standard output once it is up."""
    timeout: float | None = None
    """Seconds to wait for `sign`. By default, the smaller the quota, the longer."""
    memory: int | None = None
    """The most bytes that it may use. Beyond them, the kernel kills it."""
    pids: int | None = None
    """The most processes and threads that it may have."""
    command: tuple[str, ...] = field(default=(), repr=False)
    """What replaces the image's command, which follows its entry point."""
    env: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Variables. Their values are kept out of its label, and secret ones out of its log."""
    capabilities: tuple[str, ...] = ()
    """The Linux capabilities that it has besides DAC_OVERRIDE."""
    ports: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    """For each of its ports, as "80/tcp", the machine's address and port that lead there."""
    address: str = ""
    """The host name or IP address by which clients reach those ports."""
    settle: float = 0
    """Seconds for which it must stay up after `sign`, to count as started."""
    results: str | None = None
    """The name of its folder of results, which it sees at RESULTS, and which outlives it."""
    storage: int | None = None
    """The most bytes that its results may take. Beyond them, the host stops it."""
    once: bool = False
    """Whether it is done once it exits 0."""
    done: bool = False
    """Whether its job has finished. Its share is then 0, and it is created but never started."""
    exit_code: int = 0
    """Of a job that is `done`. Any other than 0 means that it has failed for good."""
    retries: int | None = None
    """How often a job is tried again after a failure. None is for ever."""
    stop_timeout: float | None = None
    """Seconds between SIGTERM and SIGKILL. If set, SIGTERM comes that long before its deadline."""
    init: bool = False
    """Whether Docker's init is its first process, to collect the orphans of commands run in it."""
    run: str = ""
    """If set, its host keeps a record of its run. Containers with equal values are tries of one."""
    resume: bool = True
    """Whether a new run starts with the results of the one before, rather than with none."""
    isolation: Isolation | None = None
    firewall: Firewall | None = None
    """Set together with `isolation`. A host reports None if the rules have gone."""
    pull: Pull | None = None
    """If set, the node first gets the image as an `ImageSource` with this and `booking_tag`."""
    booking_tag: str | None = None

    _LIVE = frozenset(
        {"shares", "cpus", "memory", "pids", "sign", "timeout", "stage"}
        | {"address", "settle", "storage", "done", "firewall", "pull", "booking_tag"}
        | {"exit_code", "retries", "stop_timeout", "init", "run", "resume"}
    )
    _ONLY_IF_SET = frozenset(
        {"command", "env", "capabilities", "ports", "results", "once", "isolation"}
    )
    """Fields that older records lack. When unset they stay out of the digest, to keep it equal."""

    def start_settings(self) -> dict[str, Any]:
        settings = super().start_settings().items()
        return {key: value for key, value in settings if value or key not in self._ONLY_IF_SET}

    @property
    def program(self) -> str:
        return self.argv[0] if self.argv else self.image

    @property
    def cores(self) -> float:
        return self.shares[0].amount

    @property
    def shows_ports(self) -> bool:
        """Whether the node can see what it listens on. Another runtime may hide that."""
        return not (self.isolation and self.isolation.runtime)

    @property
    def source(self) -> ImageSource | None:
        return ImageSource(self.image, self.pull, self.booking_tag) if self.pull else None

    @property
    def limits(self) -> tuple[object, ...]:
        """The settings that can be changed while it runs, for comparing two versions."""
        live = self.end, self.slice_ends, self.plain["rentals"], self.storage, self.address
        return (
            round(self.cores * CPU_PERIOD),
            self.cpus,
            self.memory,
            self.pids,
            self.firewall,
            self.retries,
            self.stop_timeout,
            live,
        )


Unit = Files | Process | Container


def served(units: Iterable[Unit]) -> dict[UnitId, tuple[str, ...]]:
    """The slices that each unit serves, through its own shares or its group's."""
    groups = {unit.id: (unit.service, unit.group or unit.id) for unit in units}
    slices: defaultdict[object, set[str]] = defaultdict(set)
    for unit in units:
        slices[groups[unit.id]].update(share.slice for share in unit.shares)
    return {unit: tuple(sorted(slices[group])) for unit, group in groups.items()}


def as_of(unit: Unit, now: float) -> Unit | None:
    """The unit as it will be at `now`: itself, its successor, or None after its deadline."""
    if unit.end is None or now < unit.end:
        return unit
    return as_of(unit.successor, now) if isinstance(unit, Files) and unit.successor else None


def occupies(unit: Unit | None) -> tuple[str, ...]:
    """What a unit uses across the testbed, such as a channel."""
    if isinstance(unit, Container) and unit.done:
        return (single_run(unit.shares[0].slice),)
    return unit.occupies if isinstance(unit, Process) else ()


def single_run(slice_name: str) -> str:
    """The resource that a finished job occupies, so that it is not rerun while its host is down."""
    return f"the single run of {slice_name}"
