"""Comparing observed units with wanted ones."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from sledge.hosts import Container, Files, Observed, Process, Site, Unit, UnitId
from sledge.services import SERVICES

Action = Literal["start", "stop", "restart", "update"]


@dataclass(frozen=True, eq=False)
class Change:
    site: Site
    action: Action
    old: Unit | None
    new: Unit | None
    why: str = ""

    @property
    def unit(self) -> Unit:
        unit = self.new or self.old
        assert unit
        return unit

    @property
    def node(self) -> str:
        return self.site.node

    @cached_property
    def shrunk(self) -> Files | Container | None:
        """What an update passes through, granting only what both ends do. None if it only grows."""
        match self.action, self.old, self.new:
            case "update", Container() as old, Container() as new if new.cores < old.cores:
                return replace(new, cpus=old.cpus)
            case "update", Files() as old, Files() as new:
                middle = SERVICES[new.service].overlap(old, new)
                return middle if middle.files != old.files else None
        return None

    def to_dict(self) -> dict[str, str]:
        described = {"node": self.node, "unit": self.unit.name, "action": self.action}
        return described | ({"why": self.why} if self.why else {})


def compare(
    observed: Mapping[Site, Iterable[Observed]],
    wanted: Mapping[Site, Iterable[Unit]],
    unrepaired: Collection[UnitId] = (),
) -> list[Change]:
    old = {(site, seen.unit.name): seen for site, units in observed.items() for seen in units}
    new = {(site, unit.name): unit for site, units in wanted.items() for unit in units}
    changes = {
        key: Change(key[0], "stop", seen.unit, None) for key, seen in old.items() if key not in new
    }
    for key, unit in new.items():
        if change := _change(key[0], old.get(key), unit, unit.id not in unrepaired):
            changes[key] = change

    fresh = [change.unit.id for change in changes.values() if change.action in ("start", "restart")]
    for cause in fresh:  # which grows as restarts spread
        for key, unit in new.items():
            if key not in changes and isinstance(unit, Process) and cause in unit.restarts_with:
                why = f"It goes with {cause.name}."
                changes[key] = Change(key[0], "restart", old[key].unit, unit, why)
                fresh.append(unit.id)
    return sorted(changes.values(), key=lambda c: (c.node, c.unit.stage, c.unit.name))


def _change(site: Site, seen: Observed | None, unit: Unit, repair: bool) -> Change | None:
    if seen is None:
        return Change(site, "start", None, unit)
    if seen.unit.digest != unit.digest:
        return Change(site, "restart", seen.unit, unit, "Its settings have changed.")
    faults = " ".join(finding.message for finding in seen.findings if finding.fatal)
    if repair and not seen.healthy and not isinstance(unit, Files):
        return Change(site, "restart", seen.unit, unit, faults)
    if seen.unit.plain != unit.plain and not isinstance(unit, Process):
        return Change(site, "update", seen.unit, unit, faults or _resizes(seen.unit, unit))
    return None


def _resizes(old: Unit, new: Unit) -> str:
    before, after = ({share.slice: share.amount for share in unit.shares} for unit in (old, new))
    show = SERVICES[new.service].measure.show
    return ", ".join(
        f"{name} {before.get(name, 0):.12g} to {show(after.get(name, 0))}"
        for name in sorted(before | after)
        if before.get(name) != after.get(name)
    )
