"""Read the logs of the programs that serve a slice, once or as they grow."""

import time
from collections.abc import Generator, Iterator
from typing import NamedTuple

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


class LogLine(NamedTuple):
    """One line of a followed log."""

    unit: UnitId
    text: str
    notice: bool = False
    """Whether it is sledge's remark about the log, such as that the program has restarted."""


def read_logs(
    sessions: AccessSessions, testbed: Testbed, name: str, lines: int, tenant: str | None
) -> dict[UnitId, str]:
    observation = sessions.observe(testbed)
    if tenant is None:
        _require_known(observation, name)
    own = _programs(observation, name, tenant)
    if not own and tenant is None:
        observation.require()
    texts, failures = in_parallel(
        lambda key: observation.hosts[key[0]].log(own[key], lines), own, site=lambda key: key[0]
    )
    if failures:
        raise HostError("\n".join(map(str, failures.values())))
    return {unit: text for (_, unit), text in texts.items()}


def follow_logs(
    sessions: AccessSessions, testbed: Testbed, name: str, lines: int
) -> Generator[LogLine, None, None]:
    observation = sessions.observe(testbed)
    _require_known(observation, name)
    if not _programs(observation, name):
        observation.require()
    return _Follower(sessions, name, lines).follow(observation)


class _Follower:
    """Polls each of a slice's programs for new lines, and the testbed for new programs."""

    def __init__(self, sessions: AccessSessions, name: str, lines: int) -> None:
        self._sessions = sessions
        self._name = name
        self._first_lines: int | None = lines
        self._units: Placed = {}
        self._cursors: dict[tuple[Site, UnitId], object] = {}
        self._ended: set[tuple[Site, UnitId]] = set()
        self._silent: set[tuple[Site, UnitId]] = set()

    def follow(self, observation: Observation) -> Generator[LogLine, None, None]:
        if not _programs(observation, self._name):
            yield LogLine(UnitId("", self._name), "is not running. Waiting for it", notice=True)
        while True:
            yield from self._update(observation)
            next_look = time.monotonic() + _LOOK_SECONDS
            yield from self._read()
            self._first_lines = None  # a program that starts later is shown from its start
            yield from self._endings(observation)
            while time.monotonic() < next_look:
                time.sleep(_READ_SECONDS)
                yield from self._read()
            observation = self._sessions.observe(observation.testbed)

    def _update(self, observation: Observation) -> Iterator[LogLine]:
        unseen = {key: unit for key, unit in self._units.items() if key[0] in observation.troubles}
        before, self._units = self._units, unseen | _programs(observation, self._name)
        for _, unit in sorted(before.keys() - self._units.keys(), key=lambda key: key[1]):
            yield LogLine(unit, "has been stopped", notice=True)

    def _endings(self, observation: Observation) -> Iterator[LogLine]:
        """Say once that a program has ended by itself. Its last lines have been read by now."""
        observed = ((site, seen) for site, each in observation.observed.items() for seen in each)
        ended = {(site, seen.unit.id) for site, seen in observed if not seen.running}
        for _, unit in ended.intersection(self._units) - self._ended:
            yield LogLine(unit, "is not running. `status` says why", notice=True)
        self._ended = ended

    def _read(self) -> Iterator[LogLine]:
        parts, failures = in_parallel(
            lambda key: self._sessions.shared(key[0]).log_since(
                self._units[key], self._cursors.get(key), self._first_lines
            ),
            self._units,
            site=lambda key: key[0],
        )
        for key in failures.keys() - self._silent:
            yield LogLine(key[1], f"cannot be read for now: {failures[key]}", notice=True)
        self._silent = set(failures)
        for (site, unit), part in parts.items():
            self._cursors[site, unit] = part.cursor
            if part.restarted:
                yield LogLine(unit, "has restarted", notice=True)
            if part.gap:
                yield LogLine(unit, "logs faster than it is read: lines are missing", notice=True)
            yield from (LogLine(unit, line) for line in part.text.splitlines())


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
