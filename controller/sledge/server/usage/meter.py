"""Turn the slices' statuses and the hosts' samples into periods of usage.

CPU time comes from the units' own counters, which are stored with the periods that include them.
So nothing is counted twice after a crash, and a unit that outlasts the server's downtime brings
all that it used meanwhile.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from sledge.control import Plan, served
from sledge.esp.occupancy import total_amount
from sledge.hosts import Observed
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import SliceStatus
from sledge.server.storage.usage import CpuCounter, Holding, Period, Usage
from sledge.services import SERVICES

_SAVE_SECONDS = 60
_HOUR = 3600
_LONGEST_GAP = 30
"""A reading of a level, such as a cache's size, stands for up to so many seconds before it."""


class Meter:
    """Keeps a period open for each slice that holds something."""

    def __init__(self, stored: Usage) -> None:
        self._open = {each.holding.name: each for each in stored.periods}
        self._counters = dict(stored.counters)
        self._saved_at = -math.inf
        self.samples: Sequence[Observed] = ()
        """The units as last sampled. A view has their counters only between surveys."""

    def take(
        self, statuses: Iterable[SliceStatus], plan: Plan, view: MachineView, now: float
    ) -> Usage | None:
        """Bring the periods up to now, with the statuses of all that may hold something.

        Returns what is to be stored, if a period has changed or a minute has passed.
        """
        self._extend(plan, view, now)
        held = {each.holding.name: each for each in self._new_periods(statuses, plan, now)}
        closed, has_changed = [], held.keys() != self._open.keys()
        for name, old in self._open.items():
            new = held.get(name)
            goes_on = old.end == now and old.start // _HOUR == now // _HOUR
            if new and new.holding == old.holding and goes_on:
                has_changed |= new.deadline != old.deadline
                held[name] = replace(old, deadline=new.deadline)
            else:
                closed.append(replace(old, deadline=None))
        self._open = held
        if not (closed or has_changed or (held and now - self._saved_at >= _SAVE_SECONDS)):
            return None
        self._saved_at = now
        lasting = (each for each in closed if each.end > each.start)
        return Usage([*lasting, *map(replace, held.values())], dict(self._counters))

    def cut_short(self, names: Iterable[str]) -> None:
        """End these slices' periods where they were last stored, since no later end is known."""
        for period in filter(None, map(self._open.get, names)):
            period.deadline = period.end

    def _new_periods(
        self, statuses: Iterable[SliceStatus], plan: Plan, now: float
    ) -> Iterator[Period]:
        cores: defaultdict[str, float] = defaultdict(float)
        for node in plan.nodes.values():
            for name, taken in node.budgets["compute"].taken.items():
                cores[name] += taken
        guests: defaultdict[tuple[str, str], float] = defaultdict(float)  # by tenant and service
        for status in statuses:
            name, amount = status.name, sum(status.allocation.values())
            deadline = min(_unix(status), _unix(plan), _ended(plan, name))
            if not (status.admitted and amount and status.state != "booked" and now < deadline):
                continue
            if name in plan.solution.grants:
                is_cpu = SERVICES[status.service].resource == "cores"
                own = sum(plan.slices[name].allocation.values()) if is_cpu else 0
                collateral = round(max(0, cores[name] - own), 6)
            else:  # it is yet to be stopped
                collateral = self._open[name].holding.collateral if name in self._open else 0
            rented = status.source == "api"
            holding = Holding(name, status.tenant, status.service, rented, amount, collateral)
            if name in plan.decision.guests:
                guests[status.tenant, status.service] += amount
            yield Period(holding, now, now, deadline)
        yield from _unused_room(plan, guests, now)

    def _extend(self, plan: Plan, view: MachineView, now: float) -> None:
        """Let each open period last until now, or until the hosts ended its slice."""
        cpu, levels = self._cpu_seconds(view, now), _levels(view)
        finished = _finished(view, now)
        for name, period in self._open.items():
            assert period.deadline is not None
            end = max(period.end, min(finished.get(name, now), period.deadline, _ended(plan, name)))
            seconds, period.end = end - period.end, end
            service = SERVICES.get(period.holding.service)
            if service and service.resource == "cores":
                period.used += cpu.get(name, 0)
            else:
                period.collateral_used += cpu.get(name, 0)
            if name in levels:
                seconds = min(seconds, _LONGEST_GAP)
                period.used += levels[name] * seconds
                period.measured += seconds
            elif name in cpu:  # a counter covers all the time before it
                period.measured = period.end - period.start

    def _cpu_seconds(self, view: MachineView, now: float) -> dict[str, float]:
        """Each slice's new CPU time. That of a shared unit is split by the slices' amounts."""
        names, burnt = served(view.units), defaultdict[str, float](float)
        for seen in self.samples:
            if not (seen.usage and seen.unit.id in names):
                continue
            counter = CpuCounter(seen.uptime, seen.usage.cpu_seconds)
            last, self._counters[seen.unit.id] = self._counters.get(seen.unit.id), counter
            periods = [self._open[name] for name in names[seen.unit.id] if name in self._open]
            if last and last.uptime <= counter.uptime and last.seconds <= counter.seconds:
                new = counter.seconds - last.seconds
            elif periods and counter.uptime <= now - min(p.start for p in periods) + _LONGEST_GAP:
                new = counter.seconds
            else:  # it ran before its slices were in the record
                new = 0
            total = sum(each.holding.amount for each in periods)
            for each in periods:
                burnt[each.holding.name] += new * each.holding.amount / total
        for unit in self._counters.keys() - names.keys():
            if unit[0] not in view.faults:
                del self._counters[unit]
        return burnt


def _unused_room(plan: Plan, guests: dict[tuple[str, str], float], now: float) -> Iterator[Period]:
    """Grant a booking that lends its room all that its service's `guests` leave of that."""
    rentals = plan.decision.situation.testbed.rentals or ()
    for name in sorted(plan.decision.lenders):
        booked = plan.decision.calendar.promised[name]
        whose, amount = (booked.tenant, booked.request.type), total_amount(booked.grants)
        lent = min(amount, guests.get(whose, 0))
        guests[whose] = guests.get(whose, 0) - lent
        if (unused := round(amount - lent, 6)) and now < (deadline := min(booked.end, _unix(plan))):
            yield Period(Holding(name, *whose, name in rentals, unused, 0), now, now, deadline)


def _finished(view: MachineView, now: float) -> dict[str, float]:
    """When each job ended, if it has ended on all of its nodes."""
    ends: dict[str, float] = {}
    for seen in view.seen:
        end = now - (seen.ended_ago or 0) if seen.done else now
        for share in seen.unit.shares:
            ends[share.slice] = max(end, ends.get(share.slice, end))
    return ends


def _levels(view: MachineView) -> Mapping[str, float]:
    levels: dict[str, float] = {}
    for name, service in SERVICES.items():
        levels |= service.in_use([seen for seen in view.seen if seen.unit.service == name])
    return levels


def _ended(plan: Plan, name: str) -> float:
    """When a slice was ended by its deadline or by `destroy`, if the plan has found that it was."""
    result = plan.slices.get(name)
    return (
        result.expires_at.timestamp()
        if result and result.expired and result.expires_at
        else math.inf
    )


def _unix(limited: SliceStatus | Plan) -> float:
    return limited.expires_at.timestamp() if limited.expires_at else math.inf
