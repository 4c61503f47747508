"""Word the reason why a slice was rejected."""

from dataclasses import dataclass

from sledge import esp
from sledge.services import SERVICES
from sledge.testbed import Measure, quantities

_MEASURES = {"compute": quantities.CORES, "storage": quantities.MEGABYTES}
_HOLDERS_NAMED = 4


@dataclass(frozen=True)
class Rejection:
    """Why a slice was not admitted: what is short, and which other slices have it."""

    cause: str
    lost_to: str = ""

    def __str__(self) -> str:
        return f"{self.cause} ({self.lost_to})" if self.lost_to else self.cause


def reason(lack: esp.Shortfall | None, algorithm: esp.Algorithm) -> Rejection:
    if lack is None:
        return Rejection(f"it fits, but {algorithm} passed it over in the time it had")
    free, needed = _number(lack.free), _number(lack.needed)
    wanted = f"{needed} {'is' if needed == '1' else 'are'} needed"
    match lack.kind:
        case "absent":
            return Rejection(f"no node in service in {lack.cluster} can serve {lack.name}")
        case "resource" | "grains":
            unit = measure_of(lack.name).show(lack.free).partition(" ")[2]
            cause = f"{lack.cluster} has {free} {unit} free and {wanted}"
        case "pool":
            cause = f"{lack.name}: {free} free across the testbed and {wanted}"
        case "device":
            cause = f"{lack.cluster} has no radio free for {lack.name}"
        case "seats":
            cause = f"each {lack.name} radio in {lack.cluster} carries as many slices as it can"
    counted = lack.kind in ("resource", "grains")
    holders = [
        f"{name} takes {_number(amount)}" if counted else name
        for name, amount in lack.holders[:_HOLDERS_NAMED]
    ]
    if len(lack.holders) > _HOLDERS_NAMED:
        holders.append(f"and {len(lack.holders) - _HOLDERS_NAMED} more")
    return Rejection(cause, ("held by " if holders and not counted else "") + ", ".join(holders))


def measure_of(name: str) -> Measure:
    """The unit of a resource, or of a service."""
    return _MEASURES.get(name) or SERVICES[name].measure


def _number(amount: float) -> str:
    return f"{round(amount, 3):.12g}"
