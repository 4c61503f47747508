"""Undo a failed or interrupted apply: put the units that it touched back as they were."""

from collections.abc import Sequence

from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation
from sledge.control.executor import Executor, never_failing
from sledge.control.parallel import catching, in_parallel, wait_through_interrupts
from sledge.control.planning.diff import compare
from sledge.errors import HostError, LockedError
from sledge.hosts import Observed, Site, Unit, in_background, occupies
from sledge.hosts.units import as_of

_ADVICE = "Once that is mended, `apply` or `destroy` will put the testbed right."


def roll_back(run: Executor, before: Observation, pool: HostPool, holder: str) -> str:
    """Undo `run`, and return a sentence on how that went. No interrupt cuts it short."""
    # Signals are handled in the main thread only, so the work is done in another.
    undoing = in_background(lambda run: _undo(run, before, pool, holder), run)
    wait_through_interrupts([undoing])
    if causes := dict.fromkeys(map(str, undoing.result())):
        return "\n".join(["Undoing this run's changes failed in part:", *causes, _ADVICE])
    return "This run's changes were undone."


def _undo(run: Executor, before: Observation, pool: HostPool, holder: str) -> list[HostError]:
    def observe(site: Site) -> Sequence[Observed]:
        host = before.hosts[site] = pool.host(site)
        report = host.observe(holder=holder)
        if report.held_by != holder:
            raise LockedError(f"{site}: the lock has passed to {report.held_by}")
        if report.unseen and not before.reports[site].unseen:
            errors.append(HostError(f"{site}: {report.unseen}"))
        return report.units

    errors: list[HostError] = []
    touched = {(change.site, change.unit.name) for change in run.touched}
    sites = dict.fromkeys(change.site for change in run.touched)
    observed: dict[Site, list[Observed]] = {}
    wanted: dict[Site, list[Unit]] = {}
    for site, units in in_parallel(catching(observe), sites)[0].items():
        if isinstance(units, HostError):
            errors.append(units)
            continue
        # A unit that the run did not touch counts as healthy, so that it is left as it is.
        others = [
            Observed(o.unit, running=True) for o in units if (site, o.unit.name) not in touched
        ]
        earlier = [
            seen
            for seen in before.reports[site].units
            if (site, seen.unit.name) in touched and seen.unit.service
            if seen.running or seen.done
        ]
        observed[site] = [*others, *(o for o in units if (site, o.unit.name) in touched)]
        unexpired = (as_of(seen.unit, pool.clock()) for seen in earlier)
        wanted[site] = [*(seen.unit for seen in others), *filter(None, unexpired)]

    say = never_failing(run.progress)
    back = Executor(
        before.hosts,
        lambda doing: say(f"undoing: {doing}"),
        run.on_stop and never_failing(run.on_stop),
        persist=True,
        clock=pool.clock,
        occupied={x for c in run.touched if c.site not in observed for x in occupies(c.new)},
    )
    back.run(compare(observed, wanted))
    errors += back.failures.values()
    if not errors:
        roster = pool.store_roster(before, before.units, before.until)
        in_parallel(lambda site: before.hosts[site].sweep(keep_roster=roster.concerns_all), sites)
    return errors
