"""Decide which slices to admit: build the Edge Slicing Problem, solve it, and make the units."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from sledge import esp
from sledge.control.planning.nodes import build_node, declared, less_results, resources_of
from sledge.control.planning.rejections import Rejection, for_full_storage, lost_by_growing, reason
from sledge.control.planning.ties import tied_reason, with_ties
from sledge.errors import InputError
from sledge.hosts import Container, DockerQuery, Report, Unit, UnitId
from sledge.hosts.helper.kept_results import folder_name
from sledge.services import SERVICES, Situation
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Policy:
    """The options of `plan` and `apply`."""

    algorithm: esp.Algorithm = "o-esp"
    epsilon: float = 0.1
    time_limit: float | None = None
    count: bool = False
    """Maximise the number of slices admitted, instead of their value."""
    without: frozenset[str] = frozenset()
    """Nodes to drain. Their units are stopped if they answer. If they do not, that is no error."""
    unrepaired: frozenset[UnitId] = frozenset()
    """Broken units to leave as they are, for a caller that backs off between restarts."""
    restart: frozenset[str] = frozenset()
    """Slices whose programs are to be restarted, even if they are healthy."""
    avoid: frozenset[tuple[str, str]] = frozenset()
    """Pairs of a slice and a node that it must not be placed on."""
    unreachable: frozenset[str] = frozenset()
    """Machines to plan without, and neither to contact nor to change."""
    frozen: Mapping[str, Report] = field(default_factory=dict, hash=False, repr=False)
    """Machines not to contact or change, each with its last report, which is taken to hold."""
    until: datetime | None = None
    """Set or move the testbed's deadline. Without this or `forever`, it stays as it is."""
    forever: bool = False
    """Lift the deadline that `until` has set."""
    promised: frozenset[str] | None = None
    """The bookings and non-preemptible slices that were accepted as they now are, and so come
    before other ones. By default, those that run."""
    held: frozenset[str] = frozenset()
    """Running slices to treat as non-preemptible in this admission only."""
    solver: str = "native"
    """What solves o-esp: our own search, or a solver that PuLP finds, such as highs or cbc."""
    progress: Callable[[esp.Progress], None] | None = field(default=None, compare=False, repr=False)
    """Called with the best value and the bound while the solver searches."""

    def __post_init__(self) -> None:
        if self.until and self.forever:
            raise InputError("a deadline cannot be both set and lifted")
        if self.algorithm == "coupling-blind":
            raise InputError(
                "coupling-blind over-provisions, so it is never planned or applied. "
                "To study it, run `plan --export FILE` and then `solve FILE`"
            )


@dataclass(frozen=True)
class Admission:
    """A solved problem, with the units that enforce it."""

    problem: esp.Problem
    solution: esp.Solution
    units: tuple[Unit, ...]
    reasons: Mapping[str, Rejection]
    """For each slice that is not admitted."""
    warnings: tuple[str, ...]
    solved: esp.Problem
    """`problem` as the solver had it: a slice that moves does not free what it has written."""


def admit(situation: Situation, problem: esp.Problem, policy: Policy) -> Admission:
    """Solve a problem whose requests are the situation's slices, and make their units."""
    if policy.count:
        problem = problem.with_unit_values()
    finished = finished_slices(situation)
    kept = _kept_results(situation, finished)
    written = _written_results(situation, problem, finished)
    for name, sizes in written.items():
        service = SERVICES[problem.request[name].type]
        for node in [n for n in sizes if not service.inherits_results(situation, name, n)]:
            kept[node] += sizes.pop(node)
    problem = with_ties(problem, situation.testbed, finished)
    solved = less_results(problem, kept, written, situation.running)
    solution = esp.solve(
        solved,
        policy.algorithm,
        epsilon=policy.epsilon,
        time_limit=policy.time_limit,
        progress=policy.progress,
        solver=policy.solver,
    )
    # What an admitted slice has written on its own nodes is shown as a part of its storage.
    for name in written.keys() & solution.grants.keys():
        written[name] = {
            n: mb for n, mb in written[name].items() if n not in solution.allocation[name]
        }
    emptied, problem = problem, less_results(problem, kept, written, situation.running)
    results: defaultdict[str, float] = defaultdict(float)  # by cluster
    for name, megabytes in kept.items():
        if name in problem.node:
            results[problem.node[name].cluster] += megabytes
    reasons, lacks = {}, esp.explain_all(problem, solution)
    lacks_if_emptied = esp.explain_all(emptied, solution) if any(results.values()) else lacks
    for name, lack in lacks.items():
        member = problem.request[(lack and lack.member) or name]
        unfit = _unfit(situation, member, lack) if lack and member.excluded_nodes else None
        why = unfit or reason(lack, solution.algorithm, results, fixed=member.fixed)
        if lack and lack.name != "storage" and not lacks_if_emptied[name]:
            why = for_full_storage(lack, why)
        reasons[name] = tied_reason(situation.testbed, name, why, lack, finished) if lack else why
    units: list[Unit] = []
    warnings = [*lost_by_growing(problem, reasons)]
    for service in SERVICES.values():
        grants = {
            n: g for n, g in solution.grants.items() if problem.request[n].type == service.name
        }
        view = seen_by(service.name, situation)
        own = list(service.units(view, grants))
        units += own
        warnings += service.plan_warnings(view, own)
    return Admission(problem, solution, tuple(units), reasons, tuple(warnings), solved)


def build_problem(situation: Situation) -> esp.Problem:
    """The nodes in service, and a request for each slice with the grants that it runs on."""
    testbed = situation.testbed
    running = running_grants(testbed, situation.running)
    views = {name: seen_by(name, situation) for name in SERVICES}
    requests = []
    finished = finished_slices(situation)
    for name, each in sorted(testbed.slices.items()):
        seen = _with_unseen(situation, name, running.get(name, ()))
        request = replace(build_request(views[each.service], name), running=seen)
        requests.append(_unfinished(testbed, request, finished.get(name, ())))
    resources = resources_of(testbed)
    in_service = sorted(testbed.nodes.keys() - situation.lost)
    return esp.Problem.of(
        resources,
        SERVICES,
        (build_node(situation, name, resources, _down(situation, name)) for name in in_service),
        requests,
        steps={name: service.step for name, service in SERVICES.items() if service.step},
        pools={
            pool: size
            for name, service in SERVICES.items()
            for pool, size in service.pools(views[name]).items()
        },
    )


def build_request(situation: Situation, name: str) -> esp.Request:
    """What one slice asks for, as if it did not run yet. `situation` is as its service sees it."""
    testbed, asked = situation.testbed, situation.testbed.slices[name]
    service = SERVICES[asked.service]
    reserves = {
        node_name: amounts
        for node_name, node in testbed.nodes.items()
        if node.cluster in asked.demand and node_name not in situation.lost
        if (amounts := declared(node, service.reserves(testbed, name, node_name)))
    }
    return esp.Request(
        name,
        asked.service,
        asked.value,
        asked.demand,
        claims=service.claims(situation, name),
        pinned=not asked.preemptible,
        priority=asked.priority,
        whole=service.whole(testbed, name),
        reserves=reserves,
        excluded_nodes=frozenset(service.unfit_nodes(situation, name)),
    )


def _unfit(situation: Situation, member: esp.Request, lack: esp.Shortfall) -> Rejection | None:
    """The reason of a slice that finds no node in a cluster, if that is for what they lack."""
    nodes = situation.testbed.nodes
    unfit = SERVICES[member.type].unfit_nodes(seen_by(member.type, situation), member.name)
    for node, ability in unfit.items() if lack.kind == "absent" else ():
        if node in nodes and nodes[node].cluster == lack.cluster:
            cause = f"no node in service in {lack.cluster} can {ability}"
            return Rejection(cause, "`doctor` says what they lack")
    return None


def _down(situation: Situation, node: str) -> set[str]:
    if node not in situation.without_docker:
        return set()
    return {service for service in SERVICES if uses_docker(situation.testbed, service, node)}


def finished_slices(situation: Situation) -> dict[str, Mapping[str, float]]:
    """By slice: the nodes on which it has run to its end, and the megabytes that it keeps there."""
    views = {name: seen_by(name, situation) for name in SERVICES}
    return {
        name: nodes
        for name, each in situation.testbed.slices.items()
        if (nodes := SERVICES[each.service].finished(views[each.service], name))
    }


def _kept_results(
    situation: Situation, finished: Mapping[str, Mapping[str, float]]
) -> dict[str, float]:
    """By node, the megabytes of the results of slices that are done or gone."""
    kept = defaultdict(float, situation.leftover)
    for nodes in finished.values():
        for node, megabytes in nodes.items():
            kept[node] += megabytes
    return kept


def _written_results(
    situation: Situation, problem: esp.Problem, finished: Mapping[str, Mapping[str, float]]
) -> dict[str, dict[str, float]]:
    """By request and node, the megabytes of results that would stay there if it were evicted."""
    reports = {node: report.results for node, report in situation.reports.items() if report.results}
    slices = situation.testbed.slices.items() if reports else ()
    owners = {folder_name(name, each.tenant): problem.request[name] for name, each in slices}
    written: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for node, results in reports.items():
        for folder in owners.keys() & results:
            request = owners[folder]
            stays = (
                request.protected and request.fixed and any(g.node == node for g in request.running)
            )
            if results[folder] and not (stays or node in finished.get(request.name, ())):
                written[request.name][node] = results[folder] / 1e6
    return dict(written)


def idle_results(situation: Situation) -> dict[str, float]:
    """By node, the megabytes of all the results that no running container writes to."""
    containers = (unit for unit in situation.running if isinstance(unit, Container))
    written = {(unit.node, unit.results) for unit in containers if not unit.done}
    return {
        node: sum(size for name, size in report.results.items() if (node, name) not in written)
        / 1e6
        for node, report in situation.reports.items()
    }


def _unfinished(testbed: Testbed, request: esp.Request, finished: Collection[str]) -> esp.Request:
    """`request` without the clusters of the nodes on which it has run to its end."""
    if not finished:
        return request
    done = {testbed.nodes[name].cluster for name in finished if name in testbed.nodes}
    return replace(
        request,
        demand={k: amount for k, amount in request.demand.items() if k not in done},
        running=tuple(
            grant
            for grant in request.running
            if grant.node not in testbed.nodes or testbed.nodes[grant.node].cluster not in done
        ),
    )


def running_grants(testbed: Testbed, units: Iterable[Unit]) -> dict[str, tuple[esp.Grant, ...]]:
    """What the testbed's slices hold, according to the units that hosts report."""
    grants: defaultdict[str, tuple[esp.Grant, ...]] = defaultdict(tuple)
    for unit in units:
        for share in unit.shares:
            asked = testbed.slices.get(share.slice)
            if asked and asked.service == unit.service and share.amount > 0:
                grants[share.slice] += (
                    esp.Grant(unit.node, share.amount, share.radio, share.grains),
                )
    return dict(grants)


def uses_docker(testbed: Testbed, service: str, machine: str) -> bool:
    needs = SERVICES[service].needs(testbed, machine)
    return any(isinstance(need.command, DockerQuery) for need in needs)


def _with_unseen(
    situation: Situation, name: str, seen: tuple[esp.Grant, ...]
) -> tuple[esp.Grant, ...]:
    """A slice's running grants, and what it lacks in each cluster that has a node out of sight.

    That part is taken to have been on that node, so the slice counts as displaced.
    """
    testbed, asked = situation.testbed, situation.testbed.slices[name]
    hidden = [*situation.lost]
    hidden += (n for n in situation.without_docker if uses_docker(testbed, asked.service, n))
    if not (seen and hidden):
        return seen
    lacking = defaultdict(float, asked.demand)
    for grant in seen:
        if node := testbed.nodes.get(grant.node):
            lacking[node.cluster] -= grant.amount
    hiding = {testbed.nodes[n].cluster: n for n in sorted(hidden) if n in testbed.nodes}
    return (*seen, *(esp.Grant(n, lacking[k]) for k, n in hiding.items() if lacking[k] > 1e-6))


def seen_by(service: str, situation: Situation) -> Situation:
    """The situation with only this service's units."""
    return replace(
        situation,
        running=tuple(unit for unit in situation.running if unit.service == service),
        observed=tuple(seen for seen in situation.observed if seen.unit.service == service),
    )
