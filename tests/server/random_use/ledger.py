"""What a trial knows without the server: what the tenants asked for, and which faults it caused."""

import math
from dataclasses import dataclass, field

from tests.server.crowded_lab import NODES
from tests.server.stepped import GRACE

LONGEST_RETRY = 300
UNDECIDED = ("pending", "starting")


@dataclass(frozen=True)
class Asked:
    """One version of a request. Its times are in seconds since the trial began."""

    tenant: str
    keys: dict
    start: int | None
    end: int

    @property
    def demand(self):
        return self.keys["demand"]

    @property
    def is_radio(self):
        return self.keys["service"] in ("lte", "wifi")

    @property
    def is_job(self):
        return self.keys.get("preset") == "job"

    @property
    def is_promise(self):
        """Whether no request may take its room, once it has it."""
        return self.start is not None or not self.keys.get("preemptible", True)

    def covers(self, now):
        return (self.start or 0) <= now < self.end


@dataclass(frozen=True)
class Moment:
    """What tenants and the operator are told at one moment, and what the hosts really run."""

    now: float
    statuses: dict
    programs: dict
    """The PID of each running unit, by slice."""
    quotas: dict
    """The cores of each running container, by slice and node."""
    server: object
    delayed: int
    """The number of slow starts that are under way."""

    def state(self, name):
        return self.statuses[name].state if name in self.statuses else None

    def busy_nodes(self):
        return {unit.node for programs in self.programs.values() for unit in programs}

    def placed(self, name):
        """The slice's programs on the nodes of its allocation."""
        nodes = self.statuses[name].allocation if name in self.statuses else ()
        return {
            unit: pid for unit, pid in self.programs.get(name, {}).items() if unit.node in nodes
        }


@dataclass
class Ledger:
    versions: dict = field(default_factory=dict)
    """What each name may stand for: one `Asked`, or several while a call is undecided.

    Among several, None is a request that may yet be refused, or has been withdrawn.
    """
    promised: set = field(default_factory=set)
    """The bookings and non-preemptible slices that the server has accepted."""
    finished: set = field(default_factory=set)
    """The jobs that have been reported as done."""
    slow: set = field(default_factory=set)
    """The slices, or for a cell "lte", whose start may be slow."""
    failing: dict = field(default_factory=dict)
    """The time until which a slice, or "lte", may fail or wait for its next try."""
    crashed: set = field(default_factory=set)
    silent: dict = field(default_factory=dict)
    """Since when each node, or its Docker, has not answered."""
    drained: set = field(default_factory=set)
    """The nodes that the saved file, or the one in force, takes out of service."""
    drained_earlier: set = field(default_factory=set)
    """Those that were out of service before this step, so that they are no new loss."""
    last_loss: dict = field(default_factory=dict)
    """The last time at which a node of each cluster may have gone out of service."""
    asked_at: dict = field(default_factory=dict)
    """When each request was first made."""
    hurried: bool = False
    """Whether the solver has next to no time."""

    def decided(self):
        """The requests about which no call is undecided."""
        return {name: v[0] for name, v in self.versions.items() if len(v) == 1 and v[0]}

    def is_slow(self, name, moment):
        return bool(moment.delayed and self.slow & _sharing(name))

    def may_fail(self, name, now):
        return any(now <= self.failing.get(each, -math.inf) for each in _sharing(name))

    def lost(self, now):
        """The nodes whose slices may be taken off them."""
        return self.drained | {node for node, since in self.silent.items() if now - since >= GRACE}

    def note_losses(self, moment):
        """Update `last_loss`. A node that carries nothing is lost as soon as it is silent."""
        idle = self.silent.keys() - moment.busy_nodes()
        for node in (self.lost(moment.now) | idle) - self.drained_earlier:
            self.last_loss[NODES[node]["cluster"]] = moment.now

    def had_loss(self, clusters, since):
        return any(self.last_loss.get(cluster, -math.inf) >= since for cluster in clusters)

    def mend(self, now):
        self.silent.clear()
        self.slow.clear()
        self.failing = {name: min(at, now + LONGEST_RETRY) for name, at in self.failing.items()}

    def forget(self, name):
        del self.versions[name]
        for names in (self.promised, self.finished, self.crashed):
            names.discard(name)


def _sharing(name):
    """The names under which faults of a slice's units are noted. LTE slices share their cells."""
    return {name, "lte"} if "-lte" in name else {name}
