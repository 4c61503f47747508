"""Check that hosts have what an apply needs, before anything is changed."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from sledge.control.discovery.observation import Observation
from sledge.control.parallel import in_parallel
from sledge.control.planning.admission import uses_docker
from sledge.control.planning.diff import Change
from sledge.hosts import Command, Host, Need, Report, Site
from sledge.services import SERVICES
from sledge.testbed import Testbed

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
# Whoever can write to the folders above a node's can swap it for one with their own commands.
_WORKDIR = """
import grp, os, pwd, sys
def refuse_if_shared(folder):
    info = os.stat(folder)
    try:
        group = grp.getgrgid(info.st_gid)
        own_group = {group.gr_name, *group.gr_mem} == {pwd.getpwuid(os.geteuid()).pw_name}
    except KeyError:
        own_group = False
    writable = info.st_mode & (0o002 if own_group else 0o022) and not info.st_mode & 0o1000
    if writable or info.st_uid not in (0, os.geteuid()):
        sys.exit("another login can change " + folder)
folder = sys.argv[1]
for above in (os.path.dirname(folder), os.path.dirname(os.path.dirname(folder))):
    if os.path.exists(above):
        refuse_if_shared(above)
while not os.path.exists(folder):
    folder = os.path.dirname(folder)
sys.exit(not (os.path.isdir(folder) and os.access(folder, os.W_OK)) and "it cannot be written")
"""
# The same tests as logind's, in its order.
_OUTLIVES_LOGOUT = """
grep -q 'session-.*scope' /proc/self/cgroup || exit 0
get() { busctl get-property org.freedesktop.login1 /org/freedesktop/login1 \\
    org.freedesktop.login1.Manager "$1" 2>/dev/null; }
me=\\"$(id -un)\\"
case $(get KillExcludeUsers) in *"$me"*) exit 0 ;; 'as 0') [ "$(id -u)" = 0 ] && exit 0 ;; esac
case $(get KillOnlyUsers) in
    *"$me"*) ;;
    'as 0') [ "$(get KillUserProcesses)" = 'b true' ] || exit 0 ;;
    *) exit 0 ;;
esac
echo "systemd-logind kills this login's processes when it logs out"; exit 1
"""


_LOGOUT = Need(
    "processes outlive logout",
    Command(("sh", "-c", _OUTLIVES_LOGOUT)),
    "Add this login to KillExcludeUsers in /etc/systemd/logind.conf, or set KillUserProcesses=no. "
    "Then run `systemctl kill -s HUP systemd-logind`.",
)


@dataclass(frozen=True)
class Check:
    """The result of checking one requirement on one machine."""

    node: str
    name: str
    passed: bool
    detail: str = ""
    remedy: str = ""
    """A check that passed and has a remedy is a note: nothing in the file needs it yet."""
    output: str = field(default="", repr=False, compare=False)
    """The end of what the check printed."""


def preflight(observation: Observation, changes: Sequence[Change]) -> dict[Change, list[str]]:
    """Return the changes that cannot be made, each with what its host lacks."""
    coming = defaultdict(list)
    for change in changes:
        if change.action in ("start", "restart"):
            coming[change.site].append(change)

    def check(site: Site) -> dict[Change, list[str]]:
        needs = {
            change: [
                replace(need, advisory=False)
                for need in chain(
                    needs_of(observation, site, [change.unit.service]),
                    SERVICES[change.unit.service].own_needs(change.unit),
                )
                if need.essential
            ]
            for change in coming[site]
        }
        claims = {change: getattr(change.unit, "claims", ()) for change in coming[site]}
        checks = run_checks(
            observation, site, _merged(chain(*needs.values())), [*chain(*claims.values())]
        )
        lacks = {c.name: f"{site}: {c.name}: {c.detail} {c.remedy}" for c in checks if not c.passed}
        wants = {change: [*(n.name for n in needs[change]), *claims[change]] for change in needs}
        return {change: [lacks[n] for n in names if n in lacks] for change, names in wants.items()}

    results, failures = in_parallel(check, coming)
    blocked = {c: lacks for found in results.values() for c, lacks in found.items() if lacks}
    return blocked | {c: [str(error)] for site, error in failures.items() for c in coming[site]}


def with_lacks(testbed: Testbed, host: Host, report: Report) -> Report:
    """A node's report, with those of its `placement_needs` that it does not meet."""
    node = host.site.node
    if node not in testbed.nodes or report.unseen:  # a Docker that is down keeps slices off anyway
        return report
    needs = [need for each in SERVICES.values() for need in each.placement_needs(testbed, node)]
    return replace(report, lacks=host.check(needs)[0]) if needs else report


def needs_of(observation: Observation, site: Site, services: Iterable[str]) -> list[Need]:
    needs = [*_basics(observation, site)]
    for service in sorted(services):
        needs += SERVICES[service].needs(observation.testbed, site.node)
        if not uses_docker(observation.testbed, service, site.node):
            needs.append(_LOGOUT)
    return _merged(needs)


def _merged(needs: Iterable[Need]) -> list[Need]:
    """One of each name, which is essential if any of them is."""
    merged: dict[str, Need] = {}
    for need in needs:
        if need.name not in merged or need.essential:
            merged[need.name] = need
    return list(merged.values())


def _basics(observation: Observation, site: Site) -> Iterator[Need]:
    python, folder = site.endpoint.interpreter, observation.reports[site].folder
    yield Need(
        "psutil",
        Command((python, "-c", "import psutil")),
        "Install python3-psutil, or set `python` to an interpreter that has it.",
    )
    yield Need(
        "workdir",
        Command((python, "-c", _WORKDIR, folder)),
        f"Let this login alone write to {folder}, or set `workdir`. A folder that logins share "
        "must be root's, with the sticky bit (`chmod +t`).",
    )
    if node := observation.testbed.nodes.get(site.node):
        cores = node.usable_cores.stop
        remedy = f"The file needs {cores}. Lower `cores`."
        yield Need("cores", Command((python, "-c", _CORES, str(cores))), remedy)
        if node.storage:
            command = Command((python, "-c", _DISK, folder, str(node.storage)))
            remedy = "Lower `storage`, or set `workdir` to a larger disk."
            yield Need("disk", command, remedy, essential=False)


def run_checks(
    observation: Observation, site: Site, needs: Sequence[Need], claims: Sequence[str]
) -> list[Check]:
    answers, claimants = observation.hosts[site].examine(needs, claims)
    checks = [_result(site, need, *answers[need.name]) for need in needs]
    ours = {report.folder for report in observation.reports.values()}
    for claim, owner in claimants.items():
        if owner.folder not in ours:
            detail = f"It is in use by {owner.unit} of {owner.node} in the testbed {owner.testbed}."
            remedy = f"Destroy that first, as the login that owns {owner.folder}."
            checks.append(Check(site.node, claim, False, detail, remedy))
    return checks


def _result(site: Site, need: Need, met: bool, output: str) -> Check:
    if met:
        return Check(site.node, need.name, True, output=output)
    cause, remedy = output, need.remedy
    for symptom in need.symptoms:
        if line := re.search(f"^.*(?:{symptom.pattern}).*$", output, re.MULTILINE):
            cause, remedy = line[0], symptom.meaning
            break
    return Check(site.node, need.name, need.advisory, _sentence(cause), remedy, output)


def _sentence(output: str) -> str:
    """The line of a check's output that says what is wrong."""
    lines = output.strip().splitlines() or ["it is missing"]
    last = ([line for line in lines if re.search("Error|Expected", line)] or lines)[-1].strip(
        " ->:"
    )
    return last if last.endswith((".", "?", "!")) else f"{last}."
