"""The `doctor` command's checks: all that each host has and lacks."""

from collections.abc import Iterator

from sledge.control.discovery.observation import Observation
from sledge.control.parallel import in_parallel
from sledge.control.preflight import Check, needs_of, run_checks
from sledge.hosts import Host, Site
from sledge.services import SERVICES
from sledge.testbed import Testbed, times
from sledge.testbed.shared_cores import shared_cores

_CLOCK_TOLERANCE = 2
"""Seconds."""


def doctor(observation: Observation) -> list[Check]:
    def examine(site: Site) -> list[Check]:
        if site in observation.failures:
            raise observation.failures[site]
        needs = needs_of(observation, site, services_of(observation.testbed, site.node))
        claims = sorted({need.unless_claimed for need in needs if need.unless_claimed})
        checks = run_checks(observation, site, needs, claims)
        return [Check(site.node, "login", True), *checks, _clock(observation.hosts[site])]

    results, failures = in_parallel(examine, observation.current.values())
    for site, error in failures.items():
        results[site] = [Check(site.node, "login", False, str(error).removeprefix(f"{site}: "))]
    return [check for site in observation.current.values() for check in results[site]] + [
        *_shared_cores(observation)
    ]


def services_of(testbed: Testbed, name: str) -> set[str]:
    """The services that may run units on a machine."""
    node = testbed.nodes.get(name)
    return {
        service.name
        for service in SERVICES.values()
        if name in service.machines(testbed)
        or (
            node
            and (service.step or any(radio.serves(service.name) for radio in node.radios))
            and service.offer(testbed, name)
        )
    }


def _clock(host: Host) -> Check:
    if abs(error := host.clock_error()) < _CLOCK_TOLERANCE:
        return Check(host.site.node, "clock", True)
    detail = f"It is {times.show_span(abs(error))} {'ahead of' if error > 0 else 'behind'} ours."
    remedy = "Deadlines still hold, but its logs' times mislead. Run NTP on both machines."
    return Check(host.site.node, "clock", True, detail, remedy)


def _shared_cores(observation: Observation) -> Iterator[Check]:
    machine_of = {
        s.node: r.instance for s, r in observation.reports.items() if observation.is_current(s)
    }
    for name, problem in shared_cores(observation.testbed, machine_of).items():
        cause, _, remedy = problem.rpartition(". ")
        yield Check(name, "own cores", False, f"It {cause}.", f"{remedy}.")
