"""Summarise units and solutions by slice and by node."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

from sledge import esp
from sledge.control.planning.admission import Admission, build_problem, build_request
from sledge.control.planning.diff import Change
from sledge.control.planning.nodes import can_serve
from sledge.control.summaries.models import (
    Budget,
    NodeResult,
    Plan,
    SliceResult,
    by_node,
)
from sledge.hosts import Container, Finding, Observed, Site, Unit
from sledge.hosts.units import served
from sledge.services import SERVICES, Situation
from sledge.testbed import Testbed

_RESULTS = "(results)"
"""Stands for the results of ended slices in a budget. No slice can have this name."""


def assessed(observed: Mapping[Site, Sequence[Observed]]) -> dict[Site, list[Observed]]:
    """The units, with what their services find in their watched files."""
    by_service = defaultdict(list)
    for seen in (seen for units in observed.values() for seen in units):
        by_service[seen.unit.service].append(seen)

    def assess(seen: Observed) -> Observed:
        if not (service := SERVICES.get(seen.unit.service)):
            return seen
        try:
            found = [*service.findings(seen, by_service[service.name])]
        except Exception as error:  # one unit's odd output must not stop every apply
            found = [Finding(f"Its output could not be assessed ({type(error).__name__}).")]
        return replace(seen, findings=(*seen.findings, *found))

    return {site: [*map(assess, units)] for site, units in observed.items()}


def planned(
    testbed: Testbed,
    admission: Admission,
    ran: Collection[str],
    changes: Sequence[Change],
    mock: bool,
) -> Plan:
    problem, solution = admission.problem, admission.solution
    slices = slice_results(testbed, admission.units)
    for name, why in admission.reasons.items():
        slices[name] = replace(slices[name], reason=str(why), cause=why.cause, evicted=name in ran)
    value = round(sum(testbed.slices[name].value for name in solution.admitted), 9)
    return Plan(
        value,
        slices,
        _nodes(testbed, problem, solution),
        changes,
        mock,
        problem,
        solution,
        admission.warnings,
        solved=admission.solved,
    )


def in_force(testbed: Testbed, units: Sequence[Unit]) -> dict[str, NodeResult]:
    """Each node's budgets under the units that hosts report, whether or not the file has them."""
    grants = defaultdict(list)
    for unit in (unit for unit in units if unit.service in SERVICES):
        for share in (share for share in unit.shares if share.amount):
            grant = esp.Grant(unit.node, share.amount, share.radio, share.grains)
            grants[share.slice, unit.service].append(grant)
    problem = build_problem(Situation(replace(testbed, slices={})))
    requests, placed = [], {}
    for (name, service), held in grants.items():
        listed = name in testbed.slices and testbed.slices[name].service == service
        reserves = build_request(Situation(testbed), name).reserves if listed else {}
        requests.append(esp.Request(name, service, 1, {}, reserves=reserves))
        placed[name] = tuple(grant for grant in held if can_serve(problem, service, grant))
    solution = esp.Solution("o-esp", "feasible", 0, None, 0, placed)
    return _nodes(testbed, replace(problem, requests=tuple(requests)), solution)


def _nodes(testbed: Testbed, problem: esp.Problem, solution: esp.Solution) -> dict[str, NodeResult]:
    loads = esp.loads(problem, solution)
    nodes = {}
    for node in problem.nodes:
        budgets = {
            resource: Budget(capacity, loads[node.name][resource])
            for resource, capacity in zip(problem.resources, node.capacity, strict=True)
            if capacity or resource == "compute"
        }
        if storage := testbed.nodes[node.name].storage:
            kept = round(storage - node.capacity[problem.resources.index("storage")], 6)
            results = {_RESULTS: kept} if kept > 0 else {}
            budgets["storage"] = Budget(storage, {**loads[node.name]["storage"], **results})
        for service in problem.types:
            if modes := node.modes(service).values():
                taken = {
                    name: shares[node.name]
                    for name, shares in solution.allocation.items()
                    if node.name in shares and problem.request[name].type == service
                }
                budgets[service] = Budget(sum(sum(mode.grains) for mode in modes), taken)
        services = tuple(service for service in problem.types if service not in node.barred)
        nodes[node.name] = NodeResult(node.cluster, services, budgets)
    return nodes


def slice_results(testbed: Testbed, units: Sequence[Unit]) -> dict[str, SliceResult]:
    """The file's slices, and any others that these units serve."""
    serving: dict[str, list[Unit]] = {name: [] for name in testbed.slices}
    names = served(units)
    for unit in units:
        for name in names[unit.id]:
            serving.setdefault(name, []).append(unit)
    slices = {}
    for name, own in serving.items():
        asked = testbed.slices.get(name)
        service = own[0].service if own else testbed.slices[name].service
        known = asked is not None and asked.service == service
        ends = [unit.exit_code for unit in own if isinstance(unit, Container) and unit.done]
        exit_code = max(ends) if own and len(ends) == len(own) else None
        slices[name] = SliceResult(
            service,
            asked.tenant if asked else "",
            admitted=bool(own),
            allocation=by_node(
                (u.node, s.amount) for u in own for s in u.shares if s.slice == name
            ),
            expires_at=_expiry(name, own),
            done=exit_code == 0,
            crashed=bool(exit_code),
            exit_code=exit_code,
            remarks=SERVICES[service].remarks(testbed, name, own) if known else {},
            group=asked.group if asked else None,
        )
    return slices


def _expiry(name: str, units: Sequence[Unit]) -> datetime | None:
    """When the last of a slice's shares ends. None if one of them has no deadline."""
    ends = [unit.slice_ends.get(name, 0) for unit in units for s in unit.shares if s.slice == name]
    return datetime.fromtimestamp(max(ends), UTC) if ends and all(ends) else None
