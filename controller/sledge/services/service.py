"""The interface between the controller and a service. Every method is a pure function."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal

from sledge.esp import Grant
from sledge.hosts import (
    Cpus,
    Files,
    Finding,
    Imitation,
    Need,
    Observed,
    Process,
    Report,
    Unit,
    UnitId,
)
from sledge.hosts.helper.kept_results import folder_name
from sledge.services.format import ServiceFormat
from sledge.testbed import Machine, Node, Testbed


@dataclass(frozen=True)
class Offer:
    """What a node can give of a service, and what one unit of it costs there by default."""

    cores: float = 0
    storage: float = 0
    idle_cores: float = 0
    """Used by each radio that serves it, whatever its load."""
    grains: tuple[int, ...] = ()
    """For a radio service: the sizes of the indivisible pieces of a radio, such as RB groups."""
    seats: int = 1
    """For a radio service: how many slices one radio can carry."""
    idle_memory: float = 0
    """Megabytes that each radio's programs take while it serves it."""


@dataclass(frozen=True)
class Situation:
    """The input to a service's decisions: the testbed, and what its hosts report."""

    testbed: Testbed
    running: Sequence[Unit] = ()
    """Its own units, as the hosts report them."""
    lost: frozenset[str] = frozenset()
    """The nodes, and other machines, that are out of service."""
    occupied: frozenset[str] = frozenset()
    """What processes on lost machines may still occupy."""
    addresses: Mapping[str, str] = field(default_factory=dict)
    """For each machine that answered, the address at which it took our login."""
    observed: Sequence[Observed] = ()
    """The same units as `running`, with their health and the ends of their watched files."""
    without_docker: Mapping[str, float] = field(default_factory=dict)
    """The nodes whose Docker does not answer, with the cores that their containers last had."""
    reports: Mapping[str, Report] = field(default_factory=dict, repr=False)
    """The whole answer of each machine that gave one."""

    @cached_property
    def done(self) -> Mapping[str, Sequence[Observed]]:
        """The units that were to run once and have ended, by slice."""
        done: dict[str, list[Observed]] = {}
        for seen in (seen for seen in self.observed if seen.done):
            done.setdefault(seen.unit.shares[0].slice, []).append(seen)
        return done

    @cached_property
    def leftover(self) -> Mapping[str, float]:
        """By node, the megabytes of results that slices no longer in the testbed have left."""
        holding = {node: report.results for node, report in self.reports.items() if report.results}
        slices = self.testbed.slices.items() if holding else ()
        current = {folder_name(name, each.tenant) for name, each in slices}
        return {
            node: sum(size for name, size in results.items() if name not in current) / 1e6
            for node, results in holding.items()
        }


@dataclass(frozen=True)
class Metric:
    """The name, help text and kind of a Prometheus metric. Calling it makes a sample."""

    name: str
    help: str
    kind: Literal["gauge", "counter"] = "gauge"

    def __call__(self, value: float, **labels: str) -> "Sample":
        return Sample(self, labels, value)


@dataclass(frozen=True)
class Sample:
    """One value of a metric, with its labels."""

    metric: Metric
    labels: Mapping[str, str]
    value: float


class Service(ServiceFormat, ABC):
    """One kind of slice: its keys, its cost, its units, its health and its samples."""

    resource: ClassVar[Literal["cores", "storage"] | None] = None
    """The resource that it sells directly, if any. A node's `collateral` adds to that."""
    lead_time: ClassVar[float] = 0
    """Seconds before a booking's start at which to begin it, if there is room, so that it is
    ready."""
    keeps_results: ClassVar[bool] = False
    """Whether its slices can leave results on their nodes."""
    imitations: ClassVar[Mapping[str, Imitation]] = {}
    """The fakes that stand for its programs on the mock, by the program's name.

    One under the service's own name stands for all of them.
    """

    @abstractmethod
    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        """None if the node cannot serve it. Radios without its role are passed over anyway."""

    @abstractmethod
    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        """The units that give each of its admitted slices exactly its grants.

        The same grants, with the result as `running`, must give the same units again.
        """

    def plan_warnings(self, situation: Situation, units: Sequence[Unit]) -> Iterator[str]:
        """What the operator should know before these units replace those that run."""
        yield from ()

    def machines(self, testbed: Testbed) -> Mapping[str, Machine]:
        """Machines besides the nodes that it runs units on, by names that no node has."""
        return {}

    def pools(self, situation: Situation) -> Mapping[str, int]:
        """What its slices share across the testbed, such as channels, and how many there are.

        Names read well in a sentence: "WiFi channels", "subscriber ue1".
        """
        return {}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        """What a slice takes from the pools when it is admitted."""
        return {}

    def reserves(self, testbed: Testbed, name: str, node: str) -> Mapping[str, float]:
        """The megabytes of "memory" and "storage" that a slice takes with any grant on a node."""
        return {}

    def whole(self, testbed: Testbed, name: str) -> bool:
        """Whether a slice's demand in each cluster must be met by one node."""
        return False

    def follows(self, testbed: Testbed, name: str) -> str | None:
        """Another slice, whose nodes are the only ones that this slice may be placed on."""
        return None

    def finished(self, situation: Situation, name: str) -> Mapping[str, float]:
        """The nodes where a slice has run to its end, and the megabytes that its results keep.

        It gets no grant in their clusters, and `units` goes on giving its finished units.
        """
        return {}

    def overlap(self, old: Files, new: Files) -> Files:
        """Files that grant only what both versions grant. They are written before `new`."""
        return new

    def without(self, files: Files, ended: Collection[str]) -> Files:
        """Files that several slices share, once some of those slices have ended."""
        shares = tuple(share for share in files.shares if share.slice not in ended)
        return replace(files, shares=shares).with_rentals(files.rentals)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        """What a node, or another of its machines, must have to run it."""
        yield from ()

    def own_needs(self, unit: Unit) -> Iterator[Need]:
        """What one unit needs besides `needs`. A lack keeps no other unit from starting."""
        yield from ()

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        """The units without which this one is of no use. If one is missing, its slices are down."""
        return ()

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        """What a unit's watched files show to be wrong. `others` are all the service's units."""
        yield from ()

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        """Its own metrics, labelled at least by slice and node."""
        yield from ()

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        """What every output says of a slice that these units serve, such as its address."""
        return {}

    def is_private(self, unit: Unit) -> bool:
        """Whether a unit only ever serves one slice, so that its tenant may read the log."""
        return False

    def targets(
        self, testbed: Testbed, units: Sequence[Unit]
    ) -> Mapping[str, tuple[Process, tuple[str, ...]]]:
        """Places besides machines and containers where `exec` can run a command, by name.

        Each has the unit that provides it, and the words to put before a command, run as root.
        """
        return {}


def usable_cpus(machine: Machine) -> Cpus:
    """All of a machine's CPUs but the reserved ones."""
    if isinstance(machine, Node):
        return Cpus(machine.usable_cores[0], machine.usable_cores[-1])
    return Cpus(machine.reserved_cores)
