"""Checking hosts without changing them: before an apply, and for `doctor`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from sledge.control.changes import Change
from sledge.control.fleet import Survey, machines
from sledge.control.parallel import each
from sledge.errors import HostError
from sledge.hosts import Command, Need, Site
from sledge.services import SERVICES
from sledge.testbed import Node, Testbed

_CORES = """
import os, sys
have = os.cpu_count()
sys.exit(have < int(sys.argv[1]) and "it has %d" % have)
"""
_DISK = """
import os, shutil, sys
folder = sys.argv[1]
held = sum(os.lstat(os.path.join(d, f)).st_size for d, _, fs in os.walk(folder) for f in fs)
while not os.path.exists(folder):
    folder = os.path.dirname(folder)
have = (shutil.disk_usage(folder).free + held) / 1e6
sys.exit(have < float(sys.argv[2]) and "it has room for %d MB" % have)
"""
_WORKDIR = 'f=$1; while [ ! -e "$f" ]; do f=$(dirname "$f"); done; [ -d "$f" ] && [ -w "$f" ]'


@dataclass(frozen=True)
class Check:
    node: str
    name: str
    passed: bool
    detail: str = ""
    remedy: str = ""


def preflight(survey: Survey, changes: Sequence[Change]) -> None:
    """Raise unless every host has what the units about to start on it need."""
    coming = defaultdict(list)
    for change in changes:
        if change.new and change.action != "update":
            coming[change.site].append(change.new)

    def check(site: Site) -> None:
        needs = _needs(survey, site, {unit.service for unit in coming[site]})
        claims = [claim for unit in coming[site] for claim in getattr(unit, "claims", ())]
        checks = _run(survey, site, [need for need in needs if need.essential], claims)
        if failed := [each for each in checks if not each.passed]:
            raise HostError("\n".join(f"{site}: {c.name}: {c.detail} {c.remedy}" for c in failed))

    if failures := each(check, coming)[1]:
        raise HostError("\n".join([*map(str, failures.values()), "Nothing was changed."]))


def doctor(survey: Survey) -> list[Check]:
    declared = machines(survey.testbed)

    def examine(site: Site) -> list[Check]:
        if site in survey.failures:
            raise survey.failures[site]
        machine = declared[site.node]
        radios = machine.radios if isinstance(machine, Node) else ()
        claims = [claim for radio in radios for claim in radio.claims]
        needs = _needs(survey, site, _services_of(survey.testbed, site.node))
        return [Check(site.node, "login", True), *_run(survey, site, needs, claims)]

    results, failures = each(examine, survey.current.values())
    for site, error in failures.items():
        results[site] = [Check(site.node, "login", False, str(error).removeprefix(f"{site}: "))]
    return [check for site in survey.current.values() for check in results[site]] + [
        *_shared_cores(survey)
    ]


def _services_of(testbed: Testbed, name: str) -> set[str]:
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


def _needs(survey: Survey, site: Site, services: Iterable[str]) -> list[Need]:
    needs = [*_basics(survey, site)]
    for service in sorted(services):
        needs += SERVICES[service].needs(survey.testbed, site.node)
    return list({need.name: need for need in needs}.values())


def _basics(survey: Survey, site: Site) -> Iterator[Need]:
    python, folder = site.endpoint.interpreter, survey.reports[site].folder
    yield Need(
        "psutil",
        Command((python, "-c", "import psutil")),
        "Install python3-psutil, or set `python` to an interpreter that has it.",
    )
    yield Need(
        "workdir",
        Command(("sh", "-c", _WORKDIR, "sh", folder)),
        f"Let this login write to {folder}, or set `workdir`.",
    )
    if node := survey.testbed.nodes.get(site.node):
        cores = node.usable_cores.stop
        remedy = f"The file needs {cores}. Lower `cores`."
        yield Need("cores", Command((python, "-c", _CORES, str(cores))), remedy)
        if node.storage:
            command = Command((python, "-c", _DISK, folder, str(node.storage)))
            remedy = "Lower `storage`, or set `workdir` to a larger disk."
            yield Need("disk", command, remedy, essential=False)


def _run(survey: Survey, site: Site, needs: Sequence[Need], claims: Sequence[str]) -> list[Check]:
    lacking, claimants = survey.hosts[site].check(needs, claims)
    checks = [
        Check(site.node, need.name, False, _sentence(lacking[need.name]), need.remedy)
        if need.name in lacking
        else Check(site.node, need.name, True)
        for need in needs
    ]
    ours = {report.folder for report in survey.reports.values()}
    for claim, owner in claimants.items():
        if owner.folder not in ours:
            detail = f"It is in use by {owner.unit} of {owner.node} in the testbed {owner.testbed}."
            remedy = f"Destroy that first, as the login that owns {owner.folder}."
            checks.append(Check(site.node, claim, False, detail, remedy))
    return checks


def _sentence(output: str) -> str:
    last = output.strip().rpartition("\n")[2].strip() or "it is missing"
    return last if last[-1] in ".?!" else f"{last}."


def _shared_cores(survey: Survey) -> Iterator[Check]:
    """Nodes that share a machine must not promise the same cores twice."""
    nodes = [
        (site.node, report.machine, set(node.usable_cores))
        for site, report in survey.reports.items()
        if survey.is_current(site) and (node := survey.testbed.nodes.get(site.node))
    ]
    for (first, machine, cores), (second, other_machine, other_cores) in combinations(nodes, 2):
        if machine == other_machine and cores & other_cores:
            detail = f"It shares a machine and CPU {min(cores & other_cores)} with {first}."
            yield Check(second, "own cores", False, detail, "Part them with `first_core`.")
