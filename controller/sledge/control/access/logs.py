"""Read the logs of the programs that serve a slice, once or as they grow."""

import time
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from sledge.control.access.runs import RunHistory
from sledge.control.access.sessions import AccessSessions
from sledge.control.discovery.observation import Observation
from sledge.control.parallel import in_parallel
from sledge.errors import HostError, InputError, suggest
from sledge.hosts import Files, Process, Site, Unit, UnitId
from sledge.hosts.units import served
from sledge.services import SERVICES
from sledge.testbed import Testbed

_READ_SECONDS = 0.25
_LOOK_SECONDS = 1.5
"""Between looks for units that have come or gone."""

Placed = dict[tuple[Site, UnitId], Unit]
Cursors = Mapping[UnitId, object]
"""For each program, how far its log has been read."""


class LogLine(NamedTuple):
    """One line of a followed log."""

    unit: UnitId
    text: str
    notice: bool = False
    """Whether it is sledge's remark about the log, such as that the program has restarted."""


@dataclass(frozen=True)
class NewLines:
    """What one program has logged since a cursor, and the cursor that follows it."""

    cursor: object = None
    text: str = ""
    restarted: bool = False
    gap: bool = False
    """Whether earlier lines were trimmed from the log before they could be read."""
    running: bool = True
    error: str | None = None
    """Why the log could not be read."""


def read_logs(
    sessions: AccessSessions, testbed: Testbed, name: str, lines: int, tenant: str | None
) -> dict[UnitId, str]:
    """The logs of a slice's programs. If those have none, the logs kept of its latest run."""
    observation = sessions.observe(testbed)
    own = _programs(observation, name, tenant)
    texts, failures = in_parallel(
        lambda key: observation.hosts[key[0]].log(own[key], lines), own, site=lambda key: key[0]
    )
    if failures:
        raise HostError("\n".join(map(str, failures.values())))
    if not any(texts.values()) and (
        kept := RunHistory(sessions, testbed, name, tenant).logs(None, lines)
    ):
        return kept
    if not own and tenant is None:
        _require_known(observation, name)
        observation.require()
    return {unit: text for (_, unit), text in texts.items()}


def follow_logs(
    sessions: AccessSessions, testbed: Testbed, name: str, lines: int
) -> Generator[LogLine, None, None]:
    observation = sessions.observe(testbed)
    _require_known(observation, name)
    if not _programs(observation, name):
        observation.require()
    next_look = time.monotonic() + _LOOK_SECONDS

    def read(cursors: Cursors, first_lines: int | None) -> dict[UnitId, NewLines]:
        nonlocal observation, next_look
        if time.monotonic() >= next_look:
            observation, next_look = sessions.observe(testbed), time.monotonic() + _LOOK_SECONDS
        return read_new_lines(sessions, observation, name, cursors, first_lines)

    return follow(name, read, lines, _READ_SECONDS)


def read_new_lines(
    sessions: AccessSessions,
    observation: Observation,
    name: str,
    cursors: Cursors,
    lines: int | None,
    tenant: str | None = None,
) -> dict[UnitId, NewLines]:
    """Read each of a slice's programs from its cursor, or else its last `lines` lines, or all."""
    own = _programs(observation, name, tenant)
    parts, failures = in_parallel(
        lambda key: sessions.shared(key[0]).log_since(own[key], cursors.get(key[1]), lines),
        own,
        site=lambda key: key[0],
    )
    observed = ((site, seen) for site, each in observation.observed.items() for seen in each)
    ended = {(site, seen.unit.id) for site, seen in observed if not seen.running}
    troubles = {site.node: why for site, why in observation.troubles.items()}
    return {
        **{unit: NewLines(error=troubles[unit.node]) for unit in cursors if unit.node in troubles},
        **{unit: NewLines(error=str(error)) for (_, unit), error in failures.items()},
        **{key[1]: NewLines(*part, running=key not in ended) for key, part in parts.items()},
    }


def follow(
    name: str,
    read: Callable[[Cursors, int | None], Mapping[UnitId, NewLines]],
    lines: int,
    interval: float,
) -> Generator[LogLine, None, None]:
    """Call `read` every `interval` seconds, and give its lines with a notice for each change."""
    cursors: dict[UnitId, object] = {}
    before: Mapping[UnitId, NewLines] = {}
    if not (found := read(cursors, lines)):
        yield LogLine(UnitId("", name), "is not running. Waiting for it", notice=True)
    while True:
        for unit in sorted(before.keys() - found.keys()):
            yield LogLine(unit, "has been stopped", notice=True)
        for unit, new in found.items():
            old = before.get(unit, NewLines())
            if new.error:
                if not old.error:
                    yield LogLine(unit, f"cannot be read for now: {new.error}", notice=True)
                continue
            cursors[unit] = new.cursor
            if new.restarted:
                yield LogLine(unit, "has restarted", notice=True)
            if new.gap:
                yield LogLine(unit, "logs faster than it is read: lines are missing", notice=True)
            yield from (LogLine(unit, line) for line in new.text.splitlines())
            if old.running and not new.running:
                yield LogLine(unit, "is not running. `status` says why", notice=True)
        time.sleep(interval)
        before, found = found, read(cursors, None)  # a later program is shown from its start


def _require_known(observation: Observation, name: str) -> None:
    units = [unit for units in observation.units.values() for unit in units]
    known = {*observation.testbed.slices, *(s.slice for unit in units for s in unit.shares)}
    if name not in known:
        raise InputError(f'there is no slice "{name}".{suggest(name, known)}')


def _programs(observation: Observation, name: str, tenant: str | None = None) -> Placed:
    """The units that serve a slice and have a log. With a `tenant`, those that it may read."""
    placed = {(site, unit.id): unit for site, units in observation.units.items() for unit in units}
    slices_of = served(list(placed.values()))
    serving = {key: unit for key, unit in placed.items() if name in slices_of[unit.id]}
    if tenant is not None:
        serving = {
            key: unit
            for key, unit in serving.items()
            if slices_of[unit.id] == (name,) and _is_private(unit)
            if _tenants(observation.testbed, name, unit, serving) == {tenant}
        }
    return {key: unit for key, unit in serving.items() if not isinstance(unit, Files)}


def _is_private(unit: Unit) -> bool:
    has_secrets = isinstance(unit, Process) and unit.secrets
    return unit.service in SERVICES and SERVICES[unit.service].is_private(unit) and not has_secrets


def _tenants(testbed: Testbed, name: str, unit: Unit, serving: Placed) -> set[object]:
    """Whose a unit is. It may have been started for an earlier tenant of the slice's name."""
    group = [u for u in serving.values() if u is unit or (u.group and u.group == unit.group)]
    if renters := {each.rentals[name].get("tenant") for each in group if name in each.rentals}:
        return renters
    return {testbed.slices[name].tenant} if name in testbed.slices else set()
