"""Compare the units that hosts report with the wanted ones, and list the changes to make."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, cast

from sledge.control.planning.deadlines import with_ends
from sledge.hosts import Container, Files, Observed, Process, Site, Unit, UnitId
from sledge.hosts.units import ImageSource
from sledge.services import SERVICES

Action = Literal["start", "stop", "restart", "update"]


@dataclass(frozen=True, eq=False)
class Change:
    """One action on one unit: start, stop, restart, or update in place."""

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

    @property
    def is_repair(self) -> bool:
        """Whether it restarts a unit with the settings that it had."""
        return bool(self.action == "restart" and self.old and self.old.digest == self.unit.digest)

    @property
    def source(self) -> ImageSource | None:
        """The image that its node must get before it is made, if any."""
        starts = self.action in ("start", "restart")
        is_run = starts and isinstance(self.new, Container) and not self.new.done
        return cast(Container, self.new).source if is_run else None

    @cached_property
    def shrunk(self) -> Files | Container | None:
        """The first step of an update, which grants only what both the old and new unit grant.

        None if nothing shrinks.
        """
        match self.action, self.old, self.new:
            case "update", Container() as old, Container() as new:
                memory = min(filter(None, [old.memory, new.memory]), default=None)
                if new.cores < old.cores or (old.memory and memory != old.memory):
                    shares = min(new, old, key=lambda unit: unit.cores).shares
                    return replace(new, cpus=old.cpus, shares=shares, memory=memory)
            case "update", Files() as old, Files() as new:
                middle = SERVICES[new.service].overlap(old, new)
                if middle.files == old.files:
                    return None
                # It may be all that a killed controller leaves, so it has the deadlines too.
                ends = {s.slice: new.slice_ends.get(s.slice, math.inf) for s in new.shares}
                return cast(Files, with_ends(middle.with_rentals(new.rentals), ends))
        return None

    def __repr__(self) -> str:
        return f"<Change: {self.action} {self.unit.name} on {self.node}>"

    def to_dict(self) -> dict[str, str]:
        described = {"node": self.node, "unit": self.unit.name, "action": self.action}
        return described | ({"why": self.why} if self.why else {})


def compare(
    observed: Mapping[Site, Iterable[Observed]],
    wanted: Mapping[Site, Iterable[Unit]],
    unrepaired: Collection[UnitId] = (),
    starting: Collection[UnitId] = (),
) -> list[Change]:
    """List the changes. Broken units are restarted, except those in `unrepaired`.

    `starting` are the units that earlier changes are about to start. Whatever goes with one of
    them is among them too, or has just been started, and is not restarted for it again.
    """
    old = {(site, seen.unit.name): seen for site, units in observed.items() for seen in units}
    new = {(site, unit.name): unit for site, units in wanted.items() for unit in units}
    changes = {
        key: Change(key[0], "stop", seen.unit, None) for key, seen in old.items() if key not in new
    }
    for key, unit in new.items():
        if change := _change(key[0], old.get(key), unit, repair=unit.id not in unrepaired):
            changes[key] = change

    # A restart spreads to the units that restart with it. Each names the unit that began it.
    fresh = {key: c for key, c in changes.items() if c.action in ("start", "restart")}
    spreading = [(change.unit.id, change) for change in fresh.values()]
    followers = {key: u for key, u in new.items() if isinstance(u, Process) and u.restarts_with}
    for cause, origin in spreading:
        for key, unit in followers.items():
            is_done = cause in starting and unit.id not in starting
            if key not in fresh and cause in unit.restarts_with and not is_done:
                why = f"It goes with {origin.unit.name}."
                fresh[key] = Change(key[0], "restart", old[key].unit, unit, why)
                spreading.append((unit.id, origin))
    return in_order((changes | fresh).values())


def in_order(changes: Iterable[Change]) -> list[Change]:
    return sorted(changes, key=lambda change: (change.node, change.unit.stage, change.unit.name))


def _change(site: Site, seen: Observed | None, unit: Unit, repair: bool) -> Change | None:
    if seen is None:
        return Change(site, "start", None, unit)
    old = seen.unit
    faults = " ".join(finding.message for finding in seen.findings if finding.fatal)
    if not old.service:  # its record is unreadable
        return Change(site, "restart", old, unit, faults)
    if old != unit and old.digest != unit.digest:  # a digest is slow to work out
        changed = ", ".join(_differences(old.start_settings(), unit.start_settings()))
        return Change(site, "restart", old, unit, f"Its settings have changed: {changed}.")
    if repair and not seen.healthy and _restart_helps(seen, unit):
        return Change(site, "restart", old, unit, faults)
    if seen.done and seen.exit_code and isinstance(unit, Container) and not unit.done:
        return Change(site, "restart", old, unit, "It gets another chance.")
    if seen.timer_lost and (unit.end or getattr(unit, "storage", None)):
        limit = "deadline" if unit.end else "storage limit"
        return Change(site, "update", old, unit, f"Its {limit} has no timer.")
    if isinstance(old, Container) and isinstance(unit, Container):
        if old.limits == unit.limits:
            return None
    elif old.plain == unit.plain:
        return None
    if (old.end, old.slice_ends) != (unit.end, unit.slice_ends) and not (
        faults or _resizes(old, unit)
    ):
        return Change(site, "update", old, unit, "A deadline has changed.")
    live = ", ".join(_differences(old.plain, unit.plain))
    if old.plain["rentals"] != unit.plain["rentals"] and not (faults or _resizes(old, unit)):
        return Change(site, "update", old, unit, "A tenant's request has changed.")
    if isinstance(unit, Files):
        return Change(site, "update", old, unit, faults or _resizes(old, unit))
    return Change(site, "update", old, unit, _resizes(old, unit) or f"With no restart: {live}.")


def _restart_helps(seen: Observed, unit: Unit) -> bool:
    if isinstance(unit, Container):
        return not (unit.done or (seen.outgrown and seen.results_bytes > (unit.storage or 0)))
    return isinstance(unit, Process)


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """The names of the fields and files that differ. Their values may be secret."""
    for key, value in new.items():
        if key in ("files", "note"):
            before = old.get(key, {})
            yield from (k for k in sorted(before | value) if before.get(k) != value.get(k))
        elif old.get(key) != value:
            yield key


def _resizes(old: Unit, new: Unit) -> str:
    before, after = ({share.slice: share.amount for share in unit.shares} for unit in (old, new))
    show = SERVICES[new.service].measure.show
    return ", ".join(
        f"{name} {before.get(name, 0):.12g} to {show(after.get(name, 0))}"
        for name in sorted(before | after)
        if before.get(name) != after.get(name)
    )
