"""The samples that every slice has, whatever its service."""

from collections import defaultdict
from collections.abc import Iterator

from sledge.control import assessed, served, sites
from sledge.hosts import UnitId
from sledge.services import SERVICES, Metric, Sample
from sledge.telemetry.snapshot import Snapshot

ADMITTED = Metric("sledge_slice_admitted", "1 if the hosts have units for the slice.")
UP = Metric("sledge_slice_up", "1 if all of an admitted slice is seen to be working.")
GRANTED = Metric("sledge_slice_granted", "What the slice holds on a node.")
CPU = Metric("sledge_slice_cpu_seconds_total", "CPU time used by the slice.", "counter")
MEMORY = Metric("sledge_slice_memory_bytes", "Memory used by the slice.")


def samples(snapshot: Snapshot) -> Iterator[Sample]:
    known = served([seen.unit for seen in (*snapshot.live, *snapshot.silent)])
    carried = {name for names in known.values() for name in names}
    for name, each in snapshot.testbed.slices.items():
        yield ADMITTED(name in carried, slice=name, tenant=each.tenant, service=each.service)

    held = _holdings(snapshot)
    down = {name for unit in _broken(snapshot) for name in known[unit]}
    down |= carried - {name for name, _, _ in held}
    for name in sorted(carried):
        yield UP(name not in down and not _partly_unseen(snapshot, name, held), slice=name)
    for (name, node, service), amount in held.items():
        measure = SERVICES[service].measure.unit
        yield GRANTED(amount, slice=name, node=node, service=service, measure=measure)
    yield from _usage(snapshot)


def _holdings(snapshot: Snapshot) -> dict[tuple[str, str, str], float]:
    """By slice, node and service."""
    held: defaultdict[tuple[str, str, str], float] = defaultdict(float)
    for seen in snapshot.live:
        for share in seen.unit.shares:
            held[share.slice, seen.unit.node, seen.unit.service] += share.amount
    return held


def _broken(snapshot: Snapshot) -> Iterator[UnitId]:
    """The units that have failed, and those that a working group has lost sight of."""
    site = sites(snapshot.testbed)
    answering = {site[n]: each.units for n, each in snapshot.readings.items() if not each.error}
    live = [seen for units in assessed(answering).values() for seen in units]
    yield from (seen.unit.id for seen in live if not seen.healthy)

    members = {(seen.unit.group, seen.unit.name) for seen in live if seen.unit.group}
    groups = {group for group, _ in members}
    for unit in (seen.unit for seen in snapshot.silent):
        if unit.group in groups and (unit.group, unit.name) not in members:
            yield unit.id


def _partly_unseen(snapshot: Snapshot, name: str, held: dict[tuple[str, str, str], float]) -> bool:
    """Whether it lacks some of its demand in a cluster that has a silent node.

    What such a node last reported is no guide: the slice may have been moved off it since.
    """
    nodes, asked = snapshot.testbed.nodes, snapshot.testbed.slices.get(name)
    dark = {node.cluster for each, node in nodes.items() if snapshot.readings[each].error}
    lacking = {k: amount for k, amount in asked.demand.items() if k in dark} if asked else {}
    for (holder, node, _), amount in held.items():
        if holder == name and node in nodes and nodes[node].cluster in lacking:
            lacking[nodes[node].cluster] -= amount
    return any(amount > 1e-6 for amount in lacking.values())


def _usage(snapshot: Snapshot) -> Iterator[Sample]:
    """Of the programs that hold one slice's share. An eNB's is all of its tenants'."""
    usages = defaultdict(list)
    for seen in snapshot.live:
        if seen.usage and len(seen.unit.shares) == 1:
            usages[seen.unit.shares[0].slice, seen.unit.node].append(seen.usage)
    for (name, node), own in usages.items():
        yield CPU(sum(each.cpu_seconds for each in own), slice=name, node=node)
        yield MEMORY(sum(each.memory_bytes for each in own), slice=name, node=node)
