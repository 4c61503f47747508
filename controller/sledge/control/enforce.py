"""Carry out a plan, all or nothing, and then record and tidy up what the hosts have."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import chain

from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import Roster, Until
from sledge.control.executor import Executor, Progress, StopHook, peer_logs
from sledge.control.parallel import in_parallel
from sledge.control.planning.diff import Change
from sledge.control.preflight import preflight
from sledge.control.rollback import roll_back
from sledge.control.summaries.models import ApplyError, Plan
from sledge.errors import HostError
from sledge.hosts import Process, Site, Unit
from sledge.hosts.helper.kept_results import folder_name
from sledge.hosts.units import ImageSource, served


@dataclass(frozen=True)
class Enforcer:
    """The part of an `apply` that changes hosts. `holder` must have the testbed's locks."""

    pool: HostPool
    holder: str
    progress: Progress
    on_stop: StopHook | None

    def run(
        self,
        observation: Observation,
        plan: Plan,
        wanted: Mapping[Site, list[Unit]],
        until: Until | None,
    ) -> None:
        if plan.changes:
            self._make_changes(observation, plan, wanted, until)
        roster = self.pool.store_roster(observation, wanted, until)
        changed = {change.site for change in plan.changes}
        in_use = results_in_use(plan)
        untidy = [
            site
            for site in observation.reports.keys() & observation.hosts.keys()
            if site in changed or is_untidy(observation, site, wanted[site], roster, in_use)
        ]
        # A site that fails here is still untidy at the next apply.
        in_parallel(lambda site: tidy(observation, site, wanted[site], roster, in_use), untidy)

    def _make_changes(
        self,
        observation: Observation,
        plan: Plan,
        wanted: Mapping[Site, list[Unit]],
        until: Until | None,
    ) -> None:
        both = {site: [*units, *wanted[site]] for site, units in observation.units.items()}

        def failure(changes: Collection[Change], causes: Iterable[object], end: str) -> ApplyError:
            slices_of = served([*chain(*both.values())])
            message = "\n".join([*dict.fromkeys(map(str, causes)), end])
            failed = [change.unit for change in changes]
            return ApplyError(
                message, plan, failed, chain(*(slices_of[unit.id] for unit in failed))
            )

        self.progress("checking hosts")
        if blocked := preflight(observation, plan.changes):
            raise failure(blocked, chain(*blocked.values()), "Nothing was changed.")
        if unpulled := self._pull(observation, plan.changes):
            raise failure(unpulled, unpulled.values(), "Nothing was changed.")
        # Before any change, so that a killed controller leaves no unit unaccounted for.
        self.pool.store_roster(observation, both, until)
        run = Executor(observation.hosts, self.progress, self.on_stop, clock=self.pool.clock)
        try:
            if run.run(plan.changes):
                return
            causes = [*run.failures.values(), *peer_logs(run.hosts, run.failures, run.touched)]
        except BaseException as error:
            error.add_note(roll_back(run, observation, self.pool, self.holder))
            raise
        raise failure(run.failures, causes, roll_back(run, observation, self.pool, self.holder))

    def _pull(self, observation: Observation, changes: Iterable[Change]) -> dict[Change, HostError]:
        """Have nodes get the images that are to start, and return the failures."""
        wanted = {change: (change.site, source) for change in changes if (source := change.source)}

        def pull(item: tuple[Site, ImageSource]) -> None:
            site, source = item
            for progress in observation.hosts[site].fetch(source):
                if not progress.ready:
                    self.progress(f"{site.node} is pulling {source.image}: {progress}")

        failures = in_parallel(pull, wanted.values(), site=lambda item: item[0], abandon=True)[1]
        return {change: failures[item] for change, item in wanted.items() if item in failures}


def results_in_use(plan: Plan) -> set[str]:
    """The folders of results that belong to a plan's unexpired slices, admitted or not."""
    return {folder_name(name, s.tenant) for name, s in plan.slices.items() if not s.expired}


def is_untidy(
    observation: Observation,
    site: Site,
    wanted: Collection[Unit],
    roster: Roster,
    results_in_use: Collection[str],
) -> bool:
    """Whether a site's report shows anything for `tidy` to do. A change to its units does too."""
    report, keep = observation.reports[site], observation.testbed.keep_results
    unused = report.results.keys() - results_in_use if keep else set()
    return (
        not {*report.caches} <= {*_caches(wanted)}
        or bool(report.roster and not (wanted or _keeps_roster(observation, site, roster)))
        or unused != report.results_unused_since.keys()
        or any(keep and at + keep <= observation.now for at in report.results_unused_since.values())
    )


def tidy(
    observation: Observation,
    site: Site,
    wanted: Collection[Unit],
    roster: Roster,
    results_in_use: Collection[str],
) -> None:
    """Remove from a site what no wanted unit uses, and results that `keep_results` lets go."""
    observation.hosts[site].sweep(
        caches=_caches(wanted),
        keep_roster=_keeps_roster(observation, site, roster),
        results_in_use=results_in_use,
        keep_results=observation.testbed.keep_results,
    )


def _caches(units: Iterable[Unit]) -> list[str]:
    return [unit.name for unit in units if isinstance(unit, Process) and unit.cache]


def _keeps_roster(observation: Observation, site: Site, roster: Roster) -> bool:
    return roster.concerns_all and observation.is_current(site)
