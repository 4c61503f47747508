"""The tables of slices and of changes that `plan`, `apply` and `status` print."""

import time
from collections.abc import Iterator, Mapping, Sequence

from sledge.cli.output import print_table
from sledge.control import Change, SliceResult
from sledge.services import SERVICES
from sledge.testbed import times


def print_slices(slices: Mapping[str, SliceResult], states: Mapping[str, str]) -> None:
    if not slices:
        print("There are no slices.")
        return
    print_table(
        ("SLICE", "TENANT", "SERVICE", "STATE", "ALLOCATION"),
        ((name, s.tenant, s.service, states[name], _allocation(s)) for name, s in slices.items()),
    )


def _allocation(result: SliceResult) -> str:
    service = SERVICES.get(result.service)
    show = service.measure.show if service else str
    shares = ", ".join(f"{node} {show(amount)}" for node, amount in result.allocation.items())
    notes = [f"{key}: {value}" for key, value in result.remarks.items()]
    notes += [f"exit code {result.exit_code}"] if result.exit_code else []
    group = [f"group: {result.group}"] if result.group else []
    remarks = "; ".join([*group, *_time_notes(result), *notes])
    period = ""
    if result.booked and result.starts_at:
        period = f"from {times.show(result.starts_at)}"
        period += f" to {times.show(result.expires_at)}" if result.expires_at else ""
    return " ".join(filter(None, [result.reason or shares, period, remarks and f"({remarks})"]))


def _time_notes(result: SliceResult) -> Iterator[str]:
    if result.preempted_at:
        yield f"until {times.show(result.preempted_at)}, when a booking takes its room"
    if result.maintenance_at:
        yield f"there until {times.show(result.maintenance_at)}, when maintenance begins"
    if result.admitted and result.expires_at and not result.booked:
        yield f"{times.show_span(result.expires_at.timestamp() - time.time())} left"


def print_changes(changes: Sequence[Change]) -> None:
    print_table(
        ("NODE", "UNIT", "ACTION", "WHY"),
        ((change.node, change.unit.name, change.action, change.why) for change in changes),
    )
