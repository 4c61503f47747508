"""Find the hosts that have left the testbed file, from the copies of the roster."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sledge.control.discovery import roster
from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import RosterEntry
from sledge.errors import HostError
from sledge.hosts import LOCAL, Site


def moved_or_removed(observation: Observation) -> list[Site]:
    """The sites of the controller's own roster whose node is not on that host any more."""
    in_file = {(site.node, site.endpoint.host) for site in observation.current.values()}
    return [
        e.site
        for e in observation.roster.entries
        if (e.site.node, e.site.endpoint.host) not in in_file
    ]


def merged_entries(observation: Observation, visit: Collection[str]) -> list[RosterEntry]:
    """The entries of all copies of the roster. Those that we may not log in to become failures."""
    entries: dict[tuple[Site, tuple[str, str]], RosterEntry] = {}
    for entry in [*observation.roster.entries, *_from_hosts(observation, visit)]:
        entry = entry.at(_as_in_file(observation, entry.site))
        earlier = entries.get((entry.site, entry.place), entry)
        held = tuple(sorted({*entry.occupies, *earlier.occupies}))
        entries[entry.site, entry.place] = entry.model_copy(update={"occupies": held})
    return list(entries.values())


def _from_hosts(observation: Observation, visit: Collection[str]) -> Iterator[RosterEntry]:
    """The entries of the hosts' copies, with logins that the controller has chosen itself."""
    testbed, places = observation.testbed, observation.places
    known = [*(entry.site for entry in observation.roster.entries), *observation.current.values()]
    by_host = {
        each.host: each for each in [*observation.roster.logins, *(s.endpoint for s in known)]
    }
    by_node = {(site.node, site.endpoint.host): site.endpoint for site in known}
    copies = {(r.roster, site.endpoint.host == LOCAL) for site, r in observation.reports.items()}
    for text, from_here in sorted(copies, key=str):
        for entry in roster.decode(text, testbed).entries:
            site, host = entry.site, entry.site.endpoint.host
            if entry.place in places or (host == LOCAL and not from_here):
                continue  # already seen, or another operator's own machine
            if host in by_host:
                site = replace(site, endpoint=by_node.get((site.node, host), by_host[host]))
            elif site.node in visit:
                site = replace(site, endpoint=roster.with_own_settings(site.endpoint, testbed))
            else:
                observation.unvisited.add(site)
                observation.failures[site] = HostError(
                    f"{site}: was not logged in to, since only another host's roster names it. "
                    f"If you trust that host, add `--visit {site.node}`"
                )
            yield entry.at(site)


def _as_in_file(observation: Observation, site: Site) -> Site:
    """The file's site, if that is silent and differs from this one only in its SSH settings."""
    now = observation.current.get(site.node, site)
    same = (now.endpoint.host, now.workdir) == (site.endpoint.host, site.workdir)
    return now if same and now in observation.failures else site
