"""The memory and storage that count against a tenant's `max_memory` and `max_storage`."""

from collections import defaultdict
from dataclasses import replace

from sledge.hosts import Container
from sledge.hosts.helper.kept_results import folder_name
from sledge.server.reconcile.machines import MachineView
from sledge.services import SERVICES, Situation
from sledge.testbed import Slice, Testbed


def reserved(testbed: Testbed, name: str, asked: Slice) -> dict[str, float]:
    """The most megabytes of "memory" and "storage" that a slice can take, wherever it is placed."""
    service, alone = SERVICES[asked.service], replace(testbed, slices={name: asked})
    totals = dict.fromkeys(("memory", "storage"), 0.0)
    for cluster in (cluster for cluster, amount in asked.demand.items() if amount):
        nodes = (node for node, each in testbed.nodes.items() if each.cluster == cluster)
        choices = [service.reserves(alone, name, node) for node in nodes]
        for resource in totals:
            totals[resource] += max((each.get(resource, 0) for each in choices), default=0)
    if service.resource == "storage":
        totals["storage"] += sum(asked.demand.values())
    return totals


def starts_afresh(testbed: Testbed, name: str, asked: Slice) -> bool:
    """Whether a new request of a tenant leaves its name's results to the run that wrote them."""
    alone = Situation(replace(testbed, slices={name: asked}, rentals={name: {}}))
    return not SERVICES[asked.service].inherits_results(alone, name, node="")


def stored(view: MachineView, tenant: str) -> dict[str, float]:
    """The megabytes that a tenant has on the nodes, by its folder of results."""
    owner, sizes = folder_name("", tenant), defaultdict[str, float](float)
    for report in view.reports.values():
        on_node = dict(report.results)
        for seen in report.units:  # a finished job's container may hold more than its results
            if isinstance(seen.unit, Container) and seen.unit.results:
                on_node[seen.unit.results] = seen.results_bytes
        for folder, size in on_node.items():
            # A slice's name has no @, and an earlier run's folder ends in ~ and its id.
            if folder.partition("~")[0].partition("@")[2] == owner[1:]:
                sizes[folder] += size / 1e6
    return dict(sizes)
