"""The `doctor` command's checks: all that each host has and lacks."""

from collections.abc import Iterator

from sledge.control.discovery.observation import Observation
from sledge.control.parallel import in_parallel
from sledge.control.preflight import Check, needs_of, run_checks
from sledge.hosts import Site
from sledge.services import SERVICES
from sledge.testbed import Testbed
from sledge.testbed.shared_cores import shared_cores


def doctor(observation: Observation) -> list[Check]:
    def examine(site: Site) -> list[Check]:
        if site in observation.failures:
            raise observation.failures[site]
        needs = needs_of(observation, site, services_of(observation.testbed, site.node))
        claims = sorted({need.unless_claimed for need in needs if need.unless_claimed})
        return [Check(site.node, "login", True), *run_checks(observation, site, needs, claims)]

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


def _shared_cores(observation: Observation) -> Iterator[Check]:
    machine_of = {
        s.node: r.instance for s, r in observation.reports.items() if observation.is_current(s)
    }
    for name, problem in shared_cores(observation.testbed, machine_of).items():
        cause, _, remedy = problem.rpartition(". ")
        yield Check(name, "own cores", False, f"It {cause}.", f"{remedy}.")
