"""The samples of nodes: what each has, what is planned on it, and what is used."""

from collections import defaultdict
from collections.abc import Iterator

from sledge.control import NodeResult, in_force
from sledge.services import SERVICES, Metric, Sample
from sledge.telemetry.snapshot import Reading, Snapshot

UP = Metric("sledge_node_up", "1 if the node answered its last sample.")
VISIBLE = Metric("sledge_node_containers_visible", "0 if its Docker is dead or hangs.")
UTILIZATION = Metric(
    "sledge_node_cpu_utilization_ratio", "The busy share of all the node's cores, reserved too."
)
BUSY = Metric("sledge_node_cpu_seconds_total", "CPU time used on the node's cores.", "counter")
CORES = Metric("sledge_node_cpu_cores", "The node's cores, reserved too.")
CEILING = Metric("sledge_node_cpu_capacity_cores", "The cores that slices may take.")
PLANNED_CORES = Metric("sledge_node_cpu_planned_cores", "What admission charges its slices.")
MEMORY = Metric("sledge_node_memory_capacity_bytes", "The machine's memory.")
USED_MEMORY = Metric("sledge_node_memory_used_bytes", "The machine's memory that is in use.")
ADMISSIBLE_MEMORY = Metric(
    "sledge_node_memory_admissible_bytes", "The memory that slices may take."
)
PLANNED_MEMORY = Metric("sledge_node_memory_planned_bytes", "What admission charges its slices.")
STORAGE = Metric("sledge_node_storage_capacity_bytes", "The storage that slices may take.")
PLANNED_STORAGE = Metric("sledge_node_storage_planned_bytes", "What admission charges its slices.")
USED_STORAGE = Metric("sledge_node_storage_used_bytes", "Space in use on the disk of its workdir.")
FREE_STORAGE = Metric("sledge_node_storage_free_bytes", "Space left on the disk of its workdir.")

OFFERED = Metric("sledge_node_service_capacity", "What the node's radios can give of a service.")
GRANTED = Metric("sledge_node_service_granted", "What slices hold of a service on the node.")
INSTANCES = Metric("sledge_node_service_instances", "The radios, or programs, that give it.")
USED_CORES = Metric("sledge_node_service_cpu_used_cores", "What the service's programs burn.")
UNIT_CPU = Metric("sledge_unit_cpu_seconds_total", "CPU time used by one program.", "counter")

_BUDGETS = {
    "compute": (CEILING, PLANNED_CORES, 1),
    "storage": (STORAGE, PLANNED_STORAGE, 1e6),
    "memory": (ADMISSIBLE_MEMORY, PLANNED_MEMORY, 1e6),
}


def samples(snapshot: Snapshot) -> Iterator[Sample]:
    plans = in_force(snapshot.testbed, [seen.unit for seen in snapshot.live])
    for name, reading in snapshot.readings.items():
        yield UP(not reading.error, node=name)
        if reading.error:
            continue
        yield VISIBLE(not reading.docker_error, node=name)
        yield from _load(name, reading)
        yield from _programs(name, reading)
        if plan := plans.get(name):
            yield CORES(snapshot.testbed.nodes[name].cores, node=name)
            yield from _budgets(name, plan)
            yield from _grants(name, reading, plan)
    yield from _used_cores(snapshot)


def _load(node: str, reading: Reading) -> Iterator[Sample]:
    if reading.utilization is not None:
        yield UTILIZATION(reading.utilization, node=node)
    if load := reading.report and reading.report.load:
        yield BUSY(load.busy_seconds, node=node)
        yield MEMORY(load.memory_total, node=node)
        yield USED_MEMORY(load.memory_used, node=node)
        yield USED_STORAGE(load.disk_used, node=node)
        yield FREE_STORAGE(load.disk_free, node=node)


def _programs(node: str, reading: Reading) -> Iterator[Sample]:
    for seen in reading.units:
        unit = seen.unit
        if seen.usage:
            yield UNIT_CPU(seen.usage.cpu_seconds, node=node, service=unit.service, unit=unit.name)


def _used_cores(snapshot: Snapshot) -> Iterator[Sample]:
    """What each service burns, on the node that admission charges for it."""
    answering = {name: each for name, each in snapshot.readings.items() if not each.error}
    used: defaultdict[tuple[str, str], float] = defaultdict(float)
    for reading in answering.values():
        for unit in (seen.unit for seen in reading.units if seen.unit.name in reading.cores):
            node = SERVICES[unit.service].charged_to(snapshot.testbed, unit)
            used[node, unit.service] += reading.cores[unit.name]
    for (node, service), cores in used.items():
        if node in answering:
            yield USED_CORES(cores, node=node, service=service)


def _budgets(node: str, plan: NodeResult) -> Iterator[Sample]:
    for resource, (capacity, planned, scale) in _BUDGETS.items():
        if budget := plan.budgets.get(resource):
            yield capacity(budget.capacity * scale, node=node)
            yield planned(budget.used * scale, node=node)


def _grants(node: str, reading: Reading, plan: NodeResult) -> Iterator[Sample]:
    for service in plan.services:
        units = [seen.unit for seen in reading.units if seen.unit.service == service]
        held = [(share.radio or unit.name, share.amount) for unit in units for share in unit.shares]
        labels, measure = {"node": node, "service": service}, SERVICES[service].measure.unit
        if radios := plan.budgets.get(service):
            yield OFFERED(radios.capacity, measure=measure, **labels)
        yield GRANTED(round(sum(amount for _, amount in held), 6), measure=measure, **labels)
        yield INSTANCES(len({source for source, _ in held}), **labels)
