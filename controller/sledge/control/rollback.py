"""Undo a failed apply: put the units that it touched back as they were."""

from collections.abc import Callable, Mapping, Sequence

from sledge.control.executor import Executor
from sledge.control.parallel import catching, in_parallel
from sledge.control.planning.diff import compare
from sledge.errors import HostError
from sledge.hosts import Host, Observed, Site, Unit, occupies


def undo(
    run: Executor,
    before: Mapping[Site, Sequence[Observed]],
    reach: Callable[[Site], tuple[Host, Sequence[Observed]]],
) -> list[HostError]:
    """Put back the units that a run touched, as the hosts now report them. Returns what failed."""
    names = {(change.site, change.unit.name) for change in run.touched}
    reached = in_parallel(catching(reach), dict.fromkeys(site for site, _ in names))[0]
    lost = {site: error for site, error in reached.items() if isinstance(error, HostError)}
    now = {site: found for site, found in reached.items() if not isinstance(found, HostError)}

    observed: dict[Site, list[Observed]] = {}
    wanted: dict[Site, list[Unit]] = {}
    for site, (_, units) in now.items():
        # What the run did not touch stays as it is, even if it is broken.
        others = [Observed(o.unit, running=True) for o in units if (site, o.unit.name) not in names]
        own = [seen for seen in units if (site, seen.unit.name) in names]
        earlier = [o for o in before[site] if (site, o.unit.name) in names and o.running]
        observed[site] = [*others, *own]
        wanted[site] = [seen.unit for seen in [*others, *earlier] if seen.unit.service]

    occupied = {x for c in run.touched if c.site in lost for x in occupies(c.new)}
    hosts = {site: host for site, (host, _) in now.items()}
    back = Executor(
        hosts,
        lambda doing: run.progress(f"undoing: {doing}"),
        run.on_stop,
        persist=True,
        occupied=occupied,
    )
    back.run(compare(observed, wanted))
    return [*lost.values(), *back.failures.values()]
