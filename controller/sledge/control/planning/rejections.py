"""Word the reason why a slice was rejected."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from sledge import esp
from sledge.services import SERVICES
from sledge.testbed import Measure, quantities, times

_MEASURES = {
    "compute": quantities.CORES,
    "storage": quantities.MEGABYTES,
    "memory": quantities.MEGABYTES,
}
_HOLDERS_NAMED = 4


@dataclass(frozen=True)
class Rejection:
    """Why a slice was not admitted: what is short, and which other slices have it."""

    cause: str
    lost_to: str = ""

    def __str__(self) -> str:
        return f"{self.cause} ({self.lost_to})" if self.lost_to else self.cause


def reason(
    lack: esp.Shortfall | None,
    algorithm: esp.Algorithm,
    results: Mapping[str, float] | None = None,
    *,
    fixed: bool = False,
) -> Rejection:
    """`results` has the megabytes that the results of ended slices take in each cluster.

    `fixed` says that the slice could have only the grants that it was promised.
    """
    if lack is None:
        return Rejection(f"it fits, but {algorithm} passed it over in the time it had")
    free, needed = _number(lack.free), _number(lack.needed)
    wanted = f"{needed} {'is' if needed == '1' else 'are'} needed"
    where = lack.node or lack.cluster
    match lack.kind:
        case "absent":
            return Rejection(f"no node in service in {lack.cluster} can serve {lack.name}")
        case "resource" | "grains":
            unit = measure_of(lack.name).show(lack.free).partition(" ")[2]
            if lack.name == "memory":  # storage is in megabytes too
                unit += " of memory"
            cause = f"{where} has {free} {unit} free and {wanted}"
        case "pool":
            cause = f"{lack.name}: {free} free across the testbed and {wanted}"
        case "device":
            cause = f"{where} has no radio free for {lack.name}"
        case "seats":
            cause = f"each {lack.name} radio in {where} carries as many slices as it can"
    if lack.node and not fixed:
        cause = f"it must fit on one node of {lack.cluster}, and at best {cause}"
    if lack.outranked:
        cause = f"slices of higher priority come first: {cause}"
    counted = lack.kind in ("resource", "grains")
    holders = [
        f"{name} takes {_number(amount)}" if counted else name
        for name, amount in lack.holders[:_HOLDERS_NAMED]
    ]
    if len(lack.holders) > _HOLDERS_NAMED:
        holders.append(f"and {len(lack.holders) - _HOLDERS_NAMED} more")
    if lack.name == "storage" and (kept := (results or {}).get(lack.cluster or "")):
        holders.append(f"results of ended slices take {_number(kept)} until they are deleted")
    return Rejection(cause, ("held by " if holders and not counted else "") + ", ".join(holders))


def for_full_storage(lack: esp.Shortfall, other: Rejection) -> Rejection:
    """Why a slice is out that would fit if results were deleted. `other` is what else is short."""
    cause = (
        f"results of ended slices fill the storage of the nodes of {lack.cluster} that have room"
    )
    return Rejection(f"{cause}. Otherwise, {other.cause}", other.lost_to)


def lost_by_growing(problem: esp.Problem, rejected: Iterable[str]) -> Iterator[str]:
    """A warning for each slice that runs, now asks for more, and is rejected."""
    for request in map(problem.request.__getitem__, rejected):
        if not request.running or problem.displaced(request):
            continue
        had: dict[str, float] = defaultdict(float)
        for grant in request.running:
            had[problem.node[grant.node].cluster] += grant.amount
        if any(round(need - had.get(k, 0), 6) > 0 for k, need in problem.needs(request).items()):
            yield (
                f"{request.name} loses its place by growing: it had {_amounts(request.type, had)}, "
                f"and the {_amounts(request.type, request.demand)} that it asks for cannot be "
                "admitted. You can ask for the old size again. With `preemptible: false`, such an "
                "edit is refused and the slice keeps running"
            )


def _amounts(service: str, by_cluster: Mapping[str, float]) -> str:
    show = measure_of(service).show
    return " and ".join(f"{show(round(each, 6))} in {k}" for k, each in sorted(by_cluster.items()))


def measure_of(name: str) -> Measure:
    """The unit of a resource, or of a service."""
    return _MEASURES.get(name) or SERVICES[name].measure


def show_time(time: float) -> str:
    return times.show(datetime.fromtimestamp(time, UTC))


def _number(amount: float) -> str:
    return f"{round(amount, 3):.12g}"
