"""What is known of a testbed's machines at one moment."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sledge.control import assessed, sites
from sledge.control.discovery.rentals import rentals_of
from sledge.control.summaries.apply_stats import ApplyStats
from sledge.hosts import Container, Observed, Report
from sledge.services import SERVICES
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Reading:
    """A machine's latest report, with rates since the one before, by the machine's clock."""

    report: Report | None = None
    error: str | None = "it has not answered yet"
    utilization: float | None = None
    """The busy share of all the node's cores, the reserved ones too."""
    cores: Mapping[str, float] = field(default_factory=dict)
    """The cores that each unit used, by unit name."""
    hidden: Sequence[Observed] = ()
    """The containers that it last reported, kept while its Docker does not answer."""
    asked_at: float = 0
    """When the report was asked for, by `time.monotonic`."""

    @property
    def units(self) -> list[Observed]:
        reported = self.report.units if self.report else ()
        return [seen for seen in reported if seen.unit.service in SERVICES]

    @property
    def unseen(self) -> list[Observed]:
        """The units that it last reported and cannot report now. They may still be running."""
        return [*self.hidden, *(self.units if self.error else ())]

    @property
    def docker_error(self) -> str | None:
        """Why a machine that answers does not report its containers."""
        return self.report.unseen if self.report and not self.error else None

    def failed(self, error: str) -> "Reading":
        return Reading(self.report, error, hidden=self.hidden, asked_at=self.asked_at)

    def followed_by(self, report: Report, asked_at: float = 0) -> "Reading":
        containers = [seen for seen in self.units if isinstance(seen.unit, Container)]
        hidden = (*self.hidden, *containers) if report.unseen else ()
        return replace(self._with_rates(report), hidden=hidden, asked_at=asked_at)

    def _with_rates(self, report: Report) -> "Reading":
        before, now = self.report and self.report.load, report.load
        if not (before and now):
            return Reading(report, None)
        seconds, offered = now.at - before.at, now.total_seconds - before.total_seconds
        if seconds <= 0 or offered <= 0:  # too soon to tell, or the machine has rebooted
            return Reading(report, None, self.utilization, self.cores)
        busy = (now.busy_seconds - before.busy_seconds) / offered
        burnt = {seen.unit.name: seen.usage.cpu_seconds for seen in self.units if seen.usage}
        cores = {
            seen.unit.name: (seen.usage.cpu_seconds - burnt[seen.unit.name]) / seconds
            for seen in report.units
            # A counter that fell belongs to a unit that was restarted.
            if seen.usage and seen.usage.cpu_seconds >= burnt.get(seen.unit.name, float("inf"))
        }
        return Reading(report, None, min(max(busy, 0), 1), cores)


@dataclass(frozen=True)
class Snapshot:
    """The latest reading of every machine, with the testbed that they belong to."""

    testbed: Testbed
    readings: Mapping[str, Reading]
    simulated: bool
    tally: ApplyStats
    now: float = field(default_factory=time.time)
    """Unix time, which on the mock may be virtual."""

    @property
    def tenants(self) -> dict[str, str]:
        """Each slice's tenant, including the rentals that only the hosts know of."""
        rentals = rentals_of(seen.unit for seen in self.live)
        return {name: each.tenant for name, each in (rentals | {**self.testbed.slices}).items()}

    @property
    def live(self) -> list[Observed]:
        """The units of the machines that answer."""
        return [seen for each in self.readings.values() if not each.error for seen in each.units]

    @property
    def assessed(self) -> list[Observed]:
        """The live units, with what their services find wrong with them."""
        site = sites(self.testbed)
        answering = {site[n]: each.units for n, each in self.readings.items() if not each.error}
        return [seen for units in assessed(answering).values() for seen in units]

    @property
    def silent(self) -> list[Observed]:
        """The units that were there when last reported, and cannot be seen now."""
        return [seen for each in self.readings.values() for seen in each.unseen]
