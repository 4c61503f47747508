"""From a snapshot to samples: those of nodes and slices here, and each service's own."""

from collections import Counter
from collections.abc import Iterator

from sledge.control import served
from sledge.services import SERVICES, Metric, Sample
from sledge.telemetry.sampler import Snapshot

SIMULATED = Metric("sledge_simulated", "1 if these figures come from mock hardware.")
NODE_UP = Metric("sledge_node_up", "1 if the node answered its last sample.")
UTILIZATION = Metric(
    "sledge_node_cpu_utilization_ratio", "The busy share of all the node's cores, reserved too."
)
ADMITTED = Metric("sledge_slice_admitted", "1 if the hosts have units for the slice.")
SLICE_CPU = Metric("sledge_slice_cpu_seconds_total", "CPU time used by the slice.", "counter")
SOLVES = Metric("sledge_solves_total", "Admissions solved by applies.", "counter")
SOLVING = Metric("sledge_solve_seconds_total", "Time that applies spent solving.", "counter")
LAST_SOLVE = Metric("sledge_last_solve_seconds", "How long the latest apply spent solving.")
APPLIES = Metric("sledge_applies_total", "Applies, whether or not they succeeded.", "counter")
APPLYING = Metric("sledge_apply_seconds_total", "Time spent in applies.", "counter")
LAST_APPLY = Metric("sledge_last_apply_seconds", "How long the latest apply took.")
FAILURES = Metric("sledge_apply_failures_total", "Applies that failed.", "counter")


def samples(snapshot: Snapshot) -> Iterator[Sample]:
    yield SIMULATED(snapshot.simulated)
    solves, applies = snapshot.tally.solves, snapshot.tally.applies
    yield from (SOLVES(solves.count), SOLVING(solves.total), LAST_SOLVE(solves.last))
    yield from (APPLIES(applies.count), APPLYING(applies.total), LAST_APPLY(applies.last))
    yield FAILURES(snapshot.tally.failures)
    for name, reading in snapshot.readings.items():
        yield NODE_UP(not reading.error, node=name)
        if reading.utilization is not None:
            yield UTILIZATION(reading.utilization, node=name)

    # A node that has fallen silent probably still carries its slices, but has no figures.
    known = [seen.unit for reading in snapshot.readings.values() for seen in reading.units]
    carried = {name for names in served(known).values() for name in names}
    for name, each in snapshot.testbed.slices.items():
        yield ADMITTED(name in carried, slice=name, tenant=each.tenant, service=each.service)

    live = [seen for r in snapshot.readings.values() if not r.error for seen in r.units]
    burnt: Counter[tuple[str, str]] = Counter()
    for seen in live:
        if seen.usage and len(seen.unit.shares) == 1:
            burnt.update({(seen.unit.shares[0].slice, seen.unit.node): seen.usage.cpu_seconds})
    for (name, node), seconds in burnt.items():
        yield SLICE_CPU(seconds, slice=name, node=node)
    for service in SERVICES.values():
        yield from service.samples([seen for seen in live if seen.unit.service == service.name])
