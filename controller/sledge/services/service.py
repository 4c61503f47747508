"""The interface between the controller and a service. Every method is a pure function."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Network
from typing import Any, ClassVar, Literal

from sledge.errors import Mistake
from sledge.esp import Grant
from sledge.hosts import (
    Command,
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
from sledge.hosts.units import ImageSource
from sledge.services.charts import Chart
from sledge.testbed import Machine, Measure, Node, Radio, Section, Slice, Testbed


@dataclass(frozen=True)
class Offer:
    """What a node can give of a service, and what one unit of it costs there by default."""

    cores: float = 0
    storage: float = 0
    idle_cores: float = 0
    """The cores that each radio's programs use, whatever their load."""
    grains: tuple[int, ...] = ()
    """For a radio service: the sizes of the indivisible pieces of a radio, such as RB groups."""
    seats: int = 1
    """For a radio service: how many slices one radio can carry."""
    idle_memory: float = 0
    """The megabytes of memory that each radio's programs use, whatever their load."""


@dataclass(frozen=True)
class Situation:
    """The input to a service's decisions: the testbed, and what its hosts report."""

    testbed: Testbed
    running: Sequence[Unit] = ()
    """The service's own units, as the hosts report them."""
    lost: frozenset[str] = frozenset()
    """The nodes, and other machines, that are out of service."""
    occupied: frozenset[str] = frozenset()
    """What processes on lost machines may still be using, such as a channel."""
    addresses: Mapping[str, str] = field(default_factory=dict)
    """For each machine that answered, the address at which we logged in to it."""
    observed: Sequence[Observed] = ()
    """The same units as `running`, with their health and the ends of their watched files."""
    without_docker: Mapping[str, float] = field(default_factory=dict)
    """The nodes whose Docker does not answer, with the cores that their containers last had."""
    reports: Mapping[str, Report] = field(default_factory=dict, repr=False)
    """The full report of each machine that answered."""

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


class Service(ABC):
    """One kind of slice: its keys, its cost, its units, its health and its samples."""

    name: ClassVar[str]
    measure: ClassVar[Measure]
    """The unit of its demands and allocations."""
    step: ClassVar[float | None] = None
    """The smallest amount that a node can grant, or None for a service that radios give."""
    slice_kind: ClassVar[type[Slice]]
    section: ClassVar[type[Section] | None] = None
    resource: ClassVar[Literal["cores", "storage"] | None] = None
    """The resource that it sells directly, if any. A node's `collateral` adds to that."""
    lead_time: ClassVar[float] = 0
    """How many seconds early a booking is started, if there is room, to be ready on time."""
    keeps_results: ClassVar[bool] = False
    """Whether its slices can leave results on their nodes."""
    imitations: ClassVar[Mapping[str, Imitation]] = {}
    """The fakes that stand for its programs on the mock, by the program's name.

    A fake listed under the service's own name is used for all of its programs.
    """
    charts: ClassVar[Sequence[Chart]] = ()
    """What a run's report draws for its slices."""

    @abstractmethod
    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        """What a node can give of this service and at what cost, or None if it can give nothing.

        A radio service need not check roles: it is never placed on a radio without its role.
        """

    @abstractmethod
    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        """The units that give each admitted slice exactly its grants.

        Called again with the same grants while those units run, it must return the same units.
        """

    def mistakes(self, testbed: Testbed) -> Iterator[Mistake]:
        """Mistakes that involve several keys of a testbed. Each key has been checked alone."""
        yield from ()

    def warnings(self, testbed: Testbed) -> Iterator[Mistake]:
        """Settings that are valid, but probably not what the testbed's author wants."""
        yield from ()

    def plan_warnings(self, situation: Situation, units: Sequence[Unit]) -> Iterator[str]:
        """What the operator should know before these units replace those that run."""
        yield from ()

    def machines(self, testbed: Testbed) -> Mapping[str, Machine]:
        """The machines besides nodes that it runs units on. No node may have the same name."""
        return {}

    def machine_radios(self, testbed: Testbed, machine: str) -> Sequence[Radio]:
        """The radios of one of its `machines`."""
        return ()

    def pools(self, situation: Situation) -> Mapping[str, int]:
        """What its slices share across the testbed, such as channels, and how many there are.

        The names appear in messages, so use words: "WiFi channels", "subscriber ue1".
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

        The slice gets no new grant in those nodes' clusters. `units` must still return its
        finished units, or they are removed.
        """
        return {}

    def inherits_results(self, situation: Situation, name: str, node: str) -> bool:
        """Whether a slice would run with the results that a node has under its name.

        If not, they are an earlier run's, and take storage besides what the slice reserves.
        """
        return True

    def overlap(self, old: Files, new: Files) -> Files:
        """Files that grant only what both versions grant. They are written before `new`."""
        return new

    def without(self, files: Files, ended: Collection[str]) -> Files:
        """The new version of files that several slices share, after the `ended` ones have gone."""
        shares = tuple(share for share in files.shares if share.slice not in ended)
        return replace(files, shares=shares).with_rentals(files.rentals)

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        """What a node, or another of its machines, must have to run it."""
        yield from ()

    def versions(self, testbed: Testbed, machine: str) -> Mapping[str, Command]:
        """For `doctor`'s report: a command that prints the version of each of its programs."""
        return {}

    def own_needs(self, unit: Unit) -> Iterator[Need]:
        """What one unit needs besides `needs`. If that is missing, other units still start."""
        yield from ()

    def placement_needs(self, testbed: Testbed, node: str) -> Iterator[Need]:
        """Needs that are checked before admission. Those not met are in the report's `lacks`."""
        yield from ()

    def unfit_nodes(self, situation: Situation, name: str) -> Mapping[str, str]:
        """The nodes that a slice may not be placed on, each with what it cannot do, as a verb."""
        return {}

    def image_source(self, testbed: Testbed, name: str, node: str) -> ImageSource | None:
        """The image that a node is to get ahead of a slice's booking, if any."""
        return None

    def private_networks(self, testbed: Testbed) -> Iterable[IPv4Network]:
        """The networks of its control ports, which no isolated container may ever connect to."""
        return ()

    def inventory(self, testbed: Testbed, machines: Sequence[str]) -> Mapping[str, Any]:
        """The service's Ansible variables for one host. They must hold no secret.

        `machines` are those on the host that can run the service. The list may be empty.
        """
        return {}

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        """The units that this one needs. While one is missing, this unit's slices are down."""
        return ()

    def charged_to(self, testbed: Testbed, unit: Unit) -> str:
        """The machine whose CPU budget pays for a unit, and whose metrics count what it uses."""
        return unit.node

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        """What a unit's watched files show to be wrong. `others` are all the service's units."""
        yield from ()

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        """Its own metrics, labelled at least by slice and node."""
        yield from ()

    def in_use(self, observed: Sequence[Observed]) -> Mapping[str, float]:
        """For the record of usage: how much of its grant each slice uses now, if that is known.

        A service that sells cores need not define it, since CPU time is always recorded.
        """
        return {}

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        """Facts that `plan`, `status` and the API show with a slice, such as its address."""
        return {}

    def is_private(self, unit: Unit) -> bool:
        """Whether a unit only ever serves one slice, so that its tenant may read the log."""
        return False

    def targets(
        self, testbed: Testbed, units: Sequence[Unit]
    ) -> Mapping[str, tuple[Process, tuple[str, ...]]]:
        """Places besides machines and containers where `exec` can run a command, by name.

        Each value is the unit that provides the place, and the words to put before the command.
        The command is run as root.
        """
        return {}


def usable_cpus(machine: Machine) -> Cpus:
    """All of a machine's CPUs but the reserved ones."""
    if isinstance(machine, Node):
        return Cpus(machine.usable_cores[0], machine.usable_cores[-1])
    return Cpus(machine.reserved_cores)
