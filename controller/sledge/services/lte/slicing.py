"""How a cell is divided: which slice has which of SCOPE's numbers, and which RB groups."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from sledge.hosts import Files, Share, Unit, UnitId
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.cell import Cell
from sledge.services.lte.masks import SLICE_NUMBERS, Groups, mask_file, read_mask, slicing_files

TENANT_NUMBERS = SLICE_NUMBERS[1:]
"""SCOPE puts every IMSI that is not listed in slice 0, which therefore stays empty."""

_RELOAD_SECONDS = 0.5  # srsenb reads the masks one by one, every 250 ms


class Demand(NamedTuple):
    grains: Sequence[int]
    """The sizes of the RB groups that the slice was granted."""
    subscribers: Mapping[str, str]
    """Their IMSIs, by name."""


@dataclass(frozen=True)
class Seat:
    """A slice number, and the slice that has it or last had it."""

    number: int
    slice: str
    subscribers: Mapping[str, str]
    groups: Groups = frozenset()


@dataclass(frozen=True)
class Slicing:
    cell: int
    radio: str
    prb: int
    enforced: bool
    seats: tuple[Seat, ...] = ()
    vacated: tuple[Seat, ...] = ()
    """Longest ago first. They may still hold UEs, which keep their number until they reconnect."""

    @classmethod
    def of(cls, unit: Files) -> Self:
        """Read it back, with the groups that the masks on the host give."""
        note = unit.note
        positions = frozenset(range(len(BANDWIDTHS[note["prb"]].groups)))
        seats = (
            Seat(number, name, sims, read_mask(unit.files.get(mask_file(number), "")) & positions)
            for number, name, sims in note["seats"]
        )
        vacated = (Seat(*seat) for seat in note["vacated"])
        cell = note["cell"], note["radio"], note["prb"], note["enforced"]
        return cls(*cell, tuple(seats), tuple(vacated))

    @property
    def numbers(self) -> dict[str, int]:
        """The slice number of each IMSI."""
        return {imsi: seat.number for seat in self.seats for imsi in seat.subscribers.values()}

    def grains(self, seat: Seat) -> tuple[int, ...]:
        return tuple(BANDWIDTHS[self.prb].groups[position] for position in sorted(seat.groups))

    def unit(self, id: UnitId, group: str | None) -> Files:
        grains = {seat.slice: self.grains(seat) for seat in self.seats if seat.groups}
        return Files(
            node=id.node,
            name=id.name,
            service="lte",
            group=group,
            shares=tuple(Share(name, sum(g), self.radio, g) for name, g in grains.items()),
            note={
                "cell": self.cell,
                "radio": self.radio,
                "prb": self.prb,
                "enforced": self.enforced,
                "seats": [[s.number, s.slice, dict(s.subscribers)] for s in self.seats],
                "vacated": [[s.number, s.slice, dict(s.subscribers)] for s in self.vacated],
            },
            files=slicing_files({seat.number: seat.groups for seat in self.seats}, self.numbers),
            settle=_RELOAD_SECONDS if self.enforced else 0,
        )

    def within(self, other: "Slicing") -> Self:
        """The same, with only the groups that each number also has in `other`."""
        held = {seat.number: seat.groups for seat in other.seats}
        seats = (replace(s, groups=s.groups & held.get(s.number, set())) for s in self.seats)
        return replace(self, seats=tuple(seats))


def slicings(units: Iterable[Unit]) -> dict[str | None, Slicing]:
    """Those that the units carry, by group."""
    return {unit.group: Slicing.of(unit) for unit in units if isinstance(unit, Files)}


def divide(cell: Cell, demands: Mapping[str, Demand], before: Slicing | None) -> Slicing:
    """Give each slice a number and its groups, changing as little as possible."""
    settings = cell.settings
    former = [*before.vacated, *before.seats] if before else []
    numbers = _assign_numbers(demands, former)
    held = {seat.slice: seat.groups for seat in former}
    groups = _assign_groups(BANDWIDTHS[settings.prb].groups, demands, held)
    seats = (
        Seat(numbers[name], name, demands[name].subscribers, groups[name])
        for name in sorted(demands)
    )
    vacated = (replace(s, groups=frozenset()) for s in former if s.number not in numbers.values())
    return Slicing(
        cell.number,
        cell.radio.address,
        settings.prb,
        settings.enforced,
        tuple(seats),
        tuple(vacated),
    )


def _assign_numbers(demands: Mapping[str, Demand], former: Sequence[Seat]) -> dict[str, int]:
    numbers = {seat.slice: seat.number for seat in former if seat.slice in demands}
    vacant = [seat for seat in former if seat.slice not in demands]
    # A slice that takes over all of another's subscribers finds them still in that one's number.
    for seat in reversed(vacant):
        imsis = set(seat.subscribers.values())
        for name in sorted(demands.keys() - numbers.keys()):
            if imsis and imsis <= set(demands[name].subscribers.values()):
                numbers[name] = seat.number
                break
    unused = sorted(set(TENANT_NUMBERS) - {seat.number for seat in former})
    free = unused + [seat.number for seat in vacant if seat.number not in numbers.values()]
    return numbers | dict(zip(sorted(demands.keys() - numbers.keys()), free, strict=False))


def _assign_groups(
    sizes: Sequence[int], demands: Mapping[str, Demand], held: Mapping[str, Groups]
) -> dict[str, Groups]:
    # From the top down, since broadcast traffic displaces users from the lowest groups.
    free = sorted(range(len(sizes)), reverse=True)
    lacking = {name: Counter(demand.grains) for name, demand in demands.items()}
    given: dict[str, set[int]] = {name: set() for name in demands}

    def take(name: str, positions: Iterable[int]) -> None:
        for position in positions:
            if lacking[name][sizes[position]] > 0:
                lacking[name][sizes[position]] -= 1
                given[name].add(position)
                free.remove(position)

    for name in sorted(demands):
        take(name, [position for position in free if position in held.get(name, ())])
    for name in sorted(demands):
        take(name, list(free))
    return {name: frozenset(positions) for name, positions in given.items()}
