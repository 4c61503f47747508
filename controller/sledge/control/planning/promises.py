"""Bring the calendar up to date: keep the promises that were made, and place those that changed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from sledge import esp
from sledge.control.planning.calendar import Calendar, Reservation
from sledge.control.planning.commitments import Commitment
from sledge.control.planning.placement import (
    Beside,
    Bundle,
    fit,
    in_maintenance,
    obstacle,
    place,
    staying,
    tied_to,
)
from sledge.control.planning.rejections import Rejection
from sledge.esp.ties import Ties
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults

SEARCH_SECONDS = 5
"""For a search for grants where the policy has no time limit, and for restoring lost promises."""
_RETRY_SECONDS = 0.25
"""Shared by the searches that an earlier decision has already made in vain."""
_OUT_OF_TIME = "The search for another placement ran out of time, so there may be room after all"


@dataclass(frozen=True)
class Refusal:
    """Why a booking or a non-preemptible slice does not have the room that it asks for."""

    kind: Literal["no room", "out of time", "too late", "lost", "unfit"]
    """`too late` is for the testbed's deadline. `lost` is a booking whose room has gone. `unfit` is
    a non-preemptible slice that runs, has lost no machine, and cannot go on as it now asks."""
    why: Rejection
    bundle: Bundle = ()
    """What was to be placed, if it might have room at another time."""


@dataclass
class Promises:
    """A calendar while one decision changes it, and the slices that it has no room for."""

    calendar: Calendar
    wanted: Mapping[str, Reservation]
    """What each of the decision's slices asks for, the oldest first."""
    running: Mapping[str, tuple[esp.Grant, ...]]
    commitments: Mapping[str, Commitment]
    time_limit: float
    refusals: dict[str, Refusal] = field(default_factory=dict)

    @cached_property
    def ties(self) -> Ties:
        """Those among the slices that are to be promised."""
        return Ties({name: each.request for name, each in self.wanted.items() if each.is_promise})

    def group_of(self, name: str) -> list[str]:
        """The members of a slice's group, or the slice alone."""
        group = self.wanted[name].request.group
        return (
            [n for n, each in self.wanted.items() if each.request.group == group]
            if group
            else [name]
        )

    def standing(self, name: str) -> str:
        """`kept` if a slice asks for no more than it was promised, else `changed` or `new`."""
        owed = self.commitments[name]
        if owed.promise:
            return "kept" if owed.promise.covers(self.wanted[name]) else "changed"
        if owed.standing == "evicted" and not self.wanted[name].is_booking:
            return "new"
        return "kept" if owed.standing in ("granted", "evicted") else owed.standing

    def keep(self, names: Sequence[str]) -> None:
        """Give these promises their grants, and find others for bookings that have lost them."""
        known = {name: each for name in names if (each := self._as_last_placed(name))}
        before = self.calendar.promised
        changed = {name for name in self.wanted if before.get(name) != known.get(name)}
        self.calendar = self.calendar.without(changed)
        entering = (each for name, each in known.items() if name in changed)
        self._enter(sorted(entering, key=lambda each: each.is_booking))

        first, again = TimeBudget.of(SEARCH_SECONDS), TimeBudget.of(_RETRY_SECONDS)
        bookings = [name for name in names if self.wanted[name].is_booking]
        for name in sorted(bookings, key=lambda name: len(self.ties.leaders(name))):
            placed, owed = self.calendar.promised.get(name), self.commitments[name]
            if owed.held or (placed and self.calendar.is_usable(placed)):
                if placed and placed.promised_end:
                    self._try([staying(placed.in_full())], (), again)
            elif owed.standing == "evicted":
                self._restore(name, again, ())
            elif owed.promise:
                self._restore(name, first, bookings[bookings.index(name) + 1 :])
            else:  # an earlier release stored it with no grants
                self._restore(name, TimeBudget.of(SEARCH_SECONDS), ())

    def add(self, choices: Sequence[Bundle], beside: Beside) -> bool:
        """Promise the first of these forms of some slices that has room, or refuse their groups."""
        budget, outcomes = TimeBudget.of(self.time_limit), []
        for bundle in map(self._bundle, choices):
            outcomes.append(self._try(bundle, beside, budget))
            if outcomes[-1] == "placed":
                return True
        member, why = obstacle(self.calendar, bundle, beside)
        refusal = Refusal("no room", why, bundle if len(bundle) == len(choices[-1]) else ())
        if "out of time" in outcomes:
            why = replace(why, cause=f"{why.cause}. {_OUT_OF_TIME}")
            refusal = replace(refusal, kind="out of time", why=why)
        self.refuse(choices[-1][0].name, refusal, member)
        return False

    def refuse(self, name: str, refusal: Refusal, member: str | None = None) -> None:
        """Refuse a slice and the rest of its group, for what is wrong with it or with `member`."""
        member, why = member or name, refusal.why
        named = replace(why, cause=f"it is tied to {member}, which has no room: {why.cause}")
        for each in self.group_of(name):
            self.refusals.setdefault(
                each, refusal if each == member else replace(refusal, why=named)
            )

    def refuse_orphans(self) -> None:
        """Refuse each booking that is no longer beside its leader, unless it can follow that."""
        for name in tied_to(self.ties, [n for n, r in self.wanted.items() if r.request.beside]):
            wanted, placed = self.wanted[name], self.calendar.promised.get(name)
            leader = self.wanted.get(wanted.request.beside or "")
            if (
                not (placed and placed.is_booking and wanted.request.beside)
                or name in self.refusals
            ):
                continue
            if not leader or leader.name in self.refusals:
                why = Rejection(f"it must be beside {wanted.request.beside}, which has no room")
                self.refuse(
                    name, Refusal("no room" if self.standing(name) != "kept" else "lost", why)
                )
            elif not self.calendar.is_usable(placed):
                self._restore(name, TimeBudget.of(_RETRY_SECONDS), ())

    def _bundle(self, wanted: Bundle) -> list[Reservation]:
        """Reservations to place, with the promises that are tied to them. Those that run stay."""
        forms, calendar = {each.name: each for each in wanted}, self.calendar
        bundle = []
        for name in tied_to(self.ties, forms):
            if name in forms:
                bundle.append(forms[name])
            elif (placed := calendar.promised.get(name)) and name not in self.refusals:
                has_begun = placed.begins <= calendar.now
                bundle.append(staying(placed, fixed=has_begun and calendar.is_usable(placed)))
        return bundle

    def _try(
        self, bundle: Bundle, beside: Beside, budget: TimeBudget
    ) -> Literal["placed", "no room", "out of time"]:
        try:
            calendar = place(self.calendar, bundle, beside, budget)
        except TimeoutError:
            return "out of time"
        self.calendar = calendar or self.calendar
        return "placed" if calendar else "no room"

    def _as_last_placed(self, name: str) -> Reservation | None:
        """A promise with the grants that it runs on, or else with those that are stored."""
        wanted, owed, problem = self.wanted[name], self.commitments[name], self.calendar.problem
        choices = []
        runs = replace(wanted.request, running=self.running[name], excluded_nodes=owed.avoid)
        if not self.calendar.in_service.displaced(runs):
            choices.append(self.running[name])
        if owed.promise:
            done = {n.name for n in problem.nodes if n.cluster not in wanted.request.demand}
            choices.append(tuple(g for g in owed.promise.grants if g.node not in done))
            if owed.promise.cut_at < wanted.end:
                wanted = wanted.cut_at(owed.promise.cut_at)
        for grants in choices if wanted.end > self.calendar.now else ():
            if not any(request_faults(problem, wanted.request, grants)):
                return self.calendar.placed(wanted, grants)
        return None

    def _enter(self, reservations: Iterable[Reservation]) -> None:
        """Add each one whose grants still fit. A booking that runs goes on until they do not."""
        for each in reservations:
            if (clash := self.calendar.clash(each)) is None:
                self.calendar = self.calendar.plus(each)
            elif self._has_started(each) and clash > self.calendar.now:
                self.calendar = self.calendar.plus(each.cut_at(clash))

    def _has_started(self, each: Reservation) -> bool:
        return -math.inf < each.start <= self.calendar.now and bool(self.running[each.name])

    def _restore(self, name: str, budget: TimeBudget, newer: Sequence[str]) -> None:
        """Find grants for a booking that has lost its own, if need be those of `newer` ones."""
        wanted, before = self.wanted[name], self.calendar

        def finds_room() -> bool:
            """With all that is tied to it, or else alone."""
            bundle = self._bundle([wanted])
            choices = [bundle, [wanted]] if len(bundle) > 1 else [bundle]
            return any(self._try(each, (), budget) == "placed" for each in choices)

        if finds_room():
            return
        promised = (each for other in newer if (each := before.promised.get(other)))
        yielding = [
            each
            for each in promised
            if each.overlaps(wanted) and not each.places.isdisjoint(wanted.places)
            if wanted.start > before.now or not self._has_started(each)
        ]
        self.calendar = before.without([each.name for each in yielding])
        if yielding and finds_room():
            self._enter(yielding)
            return
        # Grants on the nodes that are out of service keep newer bookings from taking their room.
        self.calendar, everywhere = before, replace(before, in_service=before.problem)
        if name not in before.promised and (placed := fit(everywhere, wanted)):
            self.calendar = before.plus(placed)
        gone = sorted(before.closed_to(wanted) - dict(before.windows(wanted)).keys())
        without = f" without {', '.join(gone)}" if gone else ""
        without += in_maintenance(before, wanted)
        why = (
            f"the testbed no longer has room for its booking{without}. It is promised again as "
            "soon as there is room"
        )
        self.refuse(name, Refusal("lost", Rejection(why)))
