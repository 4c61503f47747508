"""The samples that every slice has, whatever its service."""

from collections import defaultdict
from collections.abc import Iterator

from sledge.control import served
from sledge.control.summaries.slice_state import slice_states
from sledge.services import SERVICES, Metric, Sample
from sledge.telemetry.snapshot import Snapshot

ADMITTED = Metric("sledge_slice_admitted", "1 if the hosts have units for the slice.")
WAITING = Metric("sledge_slice_waiting", "1 if its time has come, and the hosts do not carry it.")
UP = Metric("sledge_slice_up", "1 if all of an admitted slice is seen to work, or to be done.")
FAILED = Metric(
    "sledge_slice_program_failed", "1 if a job or a tenant's container has failed by itself."
)
DEADLINE = Metric("sledge_slice_deadline_timestamp_seconds", "When its hosts will stop the slice.")
GRANTED = Metric("sledge_slice_granted", "What the slice holds on a node.")
CPU = Metric("sledge_slice_cpu_seconds_total", "CPU time used by the slice.", "counter")
MEMORY = Metric("sledge_slice_memory_bytes", "Memory used by the slice.")


def samples(snapshot: Snapshot) -> Iterator[Sample]:
    known = served([seen.unit for seen in (*snapshot.live, *snapshot.silent)])
    carried = {name for names in known.values() for name in names}
    for name, each in snapshot.testbed.slices.items():
        labels = {"slice": name, "tenant": each.tenant, "service": each.service}
        yield ADMITTED(name in carried, **labels)
        is_early = each.start and snapshot.now < each.start.timestamp()
        is_over = each.end and each.end.timestamp() <= snapshot.now
        yield WAITING(not (name in carried or is_early or is_over), **labels)

    readings = snapshot.readings.items()
    silent = {
        name: [seen.unit for seen in each.unseen]
        for name, each in readings
        if each.error or each.docker_error
    }
    states = slice_states(snapshot.testbed, snapshot.assessed, silent)
    for name in sorted(carried):
        if states[name].state != "crashed":  # such a job is no longer meant to run
            yield UP(states[name].state in ("running", "degraded", "done"), slice=name)
        if states[name].is_own_fault:
            yield FAILED(1, slice=name)
    for (name, node, service), amount in _holdings(snapshot).items():
        measure = SERVICES[service].measure.unit
        yield GRANTED(amount, slice=name, node=node, service=service, measure=measure)
    units = [seen.unit for seen in snapshot.live]
    # Deadlines on silent hosts are left out, since we would not learn that they have passed.
    for name, end in sorted(
        {n: end for unit in units for n, end in unit.slice_ends.items()}.items()
    ):
        yield DEADLINE(end, slice=name)
    yield from _usage(snapshot)


def _holdings(snapshot: Snapshot) -> dict[tuple[str, str, str], float]:
    """The amount that is granted, by slice, node and service."""
    held: defaultdict[tuple[str, str, str], float] = defaultdict(float)
    for seen in snapshot.live:
        for share in seen.unit.shares:
            held[share.slice, seen.unit.node, seen.unit.service] += share.amount
    return held


def _usage(snapshot: Snapshot) -> Iterator[Sample]:
    """CPU and memory of the programs that serve only one slice. A shared eNB is left out."""
    usages = defaultdict(list)
    for seen in snapshot.live:
        if seen.usage and len(seen.unit.shares) == 1:
            usages[seen.unit.shares[0].slice, seen.unit.node].append(seen.usage)
    for (name, node), own in usages.items():
        yield CPU(sum(each.cpu_seconds for each in own), slice=name, node=node)
        yield MEMORY(sum(each.memory_bytes for each in own), slice=name, node=node)
