"""Tell what a failed step was for, so that the next decision undoes that and nothing else."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from sledge.server.reconcile.decision import Outcome
from sledge.server.reconcile.enforcer import Failure
from sledge.server.storage.models import SliceStatus


@dataclass(frozen=True)
class Cause:
    """What is to be undone, and for which slices. The members of a group fall together.

    start: they could not be started or repaired, and hold nothing until their next try.
    move: they were to move, and run on where they are.
    change: their new versions are refused.
    edit: the edit of the file is refused.
    unit: the unit is left as it is, and its slices are held until the step is tried again.
    machine: the machine has stopped answering, which is no slice's fault.
    """

    kind: Literal["start", "move", "change", "edit", "unit", "machine"]
    slices: Collection[str] = ()


def cause_of(
    failure: Failure, outcome: Outcome, statuses: Mapping[str, SliceStatus], edited: Collection[str]
) -> Cause:
    """`edited` are the running slices that an edit of the file is changing."""
    kind, change = failure.job.step
    host = outcome.observation.hosts.get(change.site)
    if not (host and host.is_connected):
        return Cause("machine")
    names = (failure.job.slices & outcome.versions.keys()) - outcome.holds.slices.keys()
    asked = {name: each.status for name, each in outcome.versions.items()}
    ran = {
        n: old for n, each in asked.items() if (old := each.earlier_in(statuses)) and old.admitted
    }
    running = {name: ran[name] for name in names & ran.keys()}
    changed = {
        name
        for name, old in ran.items()
        if old.source == "api" and old.version != asked[name].version and name not in outcome.failed
    }

    def with_groups(slices: Collection[str]) -> set[str]:
        return {member for name in slices for member in outcome.group_of(name)}

    works = all(old.state != "down" for old in running.values())

    if kind == "stop" or (not names and failure.job.slices & outcome.holds.slices.keys()):
        return Cause("unit")
    if not names:  # its slice has ended meanwhile, so the unit is stopped like any other
        return Cause("start")
    if newcomers := names - running.keys():
        return Cause("start", with_groups(newcomers))
    if changed & names:
        return Cause("change", changed & with_groups(changed & names))
    if works and not names.isdisjoint(edited):
        return Cause("edit")
    if kind in ("shrink", "update") or (works and failure.in_check and change.old):
        return Cause("unit")
    return (
        Cause("move", names) if works and failure.in_check else Cause("start", with_groups(names))
    )
