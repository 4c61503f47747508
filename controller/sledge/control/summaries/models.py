"""The values that the controller returns, and their JSON forms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, Literal

from sledge import esp
from sledge.control.planning.decision import Decision
from sledge.control.planning.diff import Change
from sledge.control.planning.released import Timetable
from sledge.errors import HostError
from sledge.hosts import Unit
from sledge.services import Situation

State = (
    Literal["running", "degraded", "down", "unknown", "done", "crashed"]
    | Literal["pending", "booked", "rejected", "withdrawn", "expired"]
)


@dataclass(frozen=True)
class SliceResult:
    """Whether a slice is admitted, with its allocation or the reason why not."""

    service: str
    tenant: str
    admitted: bool
    allocation: Mapping[str, float]
    """By node, in the service's unit."""
    reason: str | None = None
    cause: str | None = None
    """The reason without the names of other slices."""
    evicted: bool = False
    remarks: Mapping[str, str] = field(default_factory=dict)
    expires_at: datetime | None = None
    expired: bool = False
    destroyed: bool = False
    """Whether it is a rental that `destroy` has ended. It then counts as expired too."""
    starts_at: datetime | None = None
    booked: bool = False
    """Whether it is promised for later. It is `admitted` too if it has been begun early."""
    preempted_at: datetime | None = None
    """When a booking will take its room."""
    done: bool = False
    """Whether its job has run to its end. It stays `admitted`, with no CPU."""
    group: str | None = None
    exit_code: int | None = None
    """Of its program, if that has ended by itself."""
    crashed: bool = False
    """Whether its job has failed for good. Like one that is `done`, it holds no CPU."""
    maintenance_at: datetime | None = None
    """When one of the nodes that it runs on goes into maintenance, if that is before its end."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "service": self.service,
            "tenant": self.tenant,
            **({"group": self.group} if self.group else {}),
            "admitted": self.admitted,
            "allocation": {node: _plain(amount) for node, amount in self.allocation.items()},
            **({"reason": self.reason} if self.reason else {}),
            **({"evicted": True} if self.evicted else {}),
            **({"expires_at": _iso(self.expires_at)} if self.expires_at else {}),
            **({"expired": True} if self.expired else {}),
            **({"starts_at": _iso(self.starts_at)} if self.starts_at else {}),
            **({"booked": True} if self.booked else {}),
            **({"preempted_at": _iso(self.preempted_at)} if self.preempted_at else {}),
            **({"maintenance_at": _iso(self.maintenance_at)} if self.maintenance_at else {}),
            **({"done": True} if self.done else {}),
            **({"crashed": True} if self.crashed else {}),
            **({} if self.exit_code is None else {"exit_code": self.exit_code}),
            **self.remarks,
        }


@dataclass(frozen=True)
class Budget:
    """A node's capacity of one resource, and how much of it each slice takes."""

    capacity: float
    taken: Mapping[str, float]

    @property
    def used(self) -> float:
        return round(sum(self.taken.values()), 6)

    @property
    def free(self) -> float:
        return round(self.capacity - self.used, 6)


@dataclass(frozen=True)
class NodeResult:
    """A node's cluster, services and budgets."""

    cluster: str
    services: tuple[str, ...]
    budgets: Mapping[str, Budget]
    """For `compute` (cores), `storage` (MB), and each service that its radios can give."""

    def to_dict(self) -> dict[str, Any]:
        budgets = {
            name: {"capacity": _plain(each.capacity), "planned": _plain(each.used)}
            for name, each in self.budgets.items()
        }
        return {"cluster": self.cluster, "services": list(self.services), **budgets}


@dataclass(frozen=True)
class Plan:
    """The result of `plan` or `apply`: what is admitted, and the changes to the hosts."""

    value: float
    slices: Mapping[str, SliceResult]
    nodes: Mapping[str, NodeResult]
    changes: Sequence[Change]
    simulated: bool
    problem: esp.Problem = field(repr=False)
    solution: esp.Solution = field(repr=False)
    warnings: Sequence[str] = ()
    expires_at: datetime | None = None
    """The deadline of the whole testbed."""
    situation: Situation | None = field(default=None, repr=False, compare=False)
    """What was decided on: the testbed with the slices in `problem`, and its hosts' reports."""
    schedule: Decision | None = field(default=None, repr=False, compare=False)
    solved: esp.Problem | None = field(default=None, repr=False, compare=False)
    """`problem` as the solver had it: a slice that moves does not free what it has written."""

    @property
    def decision(self) -> Decision:
        """The `schedule`, which every plan of a controller has."""
        assert self.schedule
        return self.schedule

    @property
    def calendar(self) -> Timetable:
        """The bookings and the admitted slices, over time."""
        return self.decision.calendars[0]

    def __repr__(self) -> str:
        admitted = sum(each.admitted for each in self.slices.values())
        return (
            f"<Plan: {admitted} of {len(self.slices)} slices admitted, worth {self.value:.12g}; "
            f"{len(self.changes)} changes{', simulated' if self.simulated else ''}>"
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": 1,
            "simulated": self.simulated,
            "algorithm": self.solution.algorithm,
            "status": self.solution.status,
            "value": _plain(self.value),
            "slices": {name: each.to_dict() for name, each in self.slices.items()},
            "nodes": {name: each.to_dict() for name, each in self.nodes.items()},
            "changes": [change.to_dict() for change in self.changes],
            "warnings": list(self.warnings),
            **({"expires_at": _iso(self.expires_at)} if self.expires_at else {}),
        }


class ApplyError(HostError):
    """A check or a step failed, and the run's changes were undone as far as the message says."""

    def __init__(
        self, message: str, plan: Plan, failed: Iterable[Unit], slices: Iterable[str]
    ) -> None:
        super().__init__(message)
        self.plan = plan
        self.failed = tuple(failed)
        self.slices = frozenset(slices)
        """Those that the failed units serve."""


@dataclass(frozen=True)
class UnitStatus:
    """The health of one unit, and the slices that it serves."""

    node: str
    name: str
    slices: tuple[str, ...]
    running: bool
    healthy: bool
    findings: tuple[str, ...]


@dataclass(frozen=True)
class Status:
    """The result of `status`: what the hosts run now, and how healthy it is."""

    slices: Mapping[str, SliceResult]
    """With the allocation that is in force."""
    states: Mapping[str, State]
    units: Sequence[UnitStatus]
    nodes: Mapping[str, str | None]
    """For each machine, why it did not answer, or None."""
    simulated: bool

    @property
    def healthy(self) -> bool:
        return not any(self.nodes.values()) and all(unit.healthy for unit in self.units)

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": 1,
            "simulated": self.simulated,
            "healthy": self.healthy,
            "slices": {n: s.to_dict() | {"state": self.states[n]} for n, s in self.slices.items()},
            "units": [asdict(unit) for unit in self.units],
            "nodes": {
                name: {"up": not error} | ({"error": error} if error else {})
                for name, error in self.nodes.items()
            },
        }


def by_node(amounts: Iterable[tuple[str, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for node, amount in sorted(amounts):
        totals[node] = round(totals.get(node, 0) + amount, 6)
    return totals


def _iso(moment: datetime) -> str:
    return moment.astimezone().isoformat()


def _plain(number: float) -> float:
    return int(number) if number == int(number) else number
