"""Divide a cell: give each slice one of SCOPE's slice numbers, and its RB groups."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from sledge.hosts import Files, Observed, Process, Share, Unit, UnitId
from sledge.services.cellular.cell import RadioId
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.masks import (
    ELSEWHERE,
    POLICIES,
    SLICE_NUMBERS,
    Groups,
    mask_file,
    read_mask,
    read_table,
    slicing_files,
)
from sledge.services.lte.settings import LteCell, LteSection

TENANT_NUMBERS = SLICE_NUMBERS[1:]
"""The numbers that slices may have. SCOPE puts every unlisted IMSI in 0, so that gets no RBs."""

_RELOAD_SECONDS = 0.5  # srsenb reads the masks one by one, every 250 ms

# SCOPE skips as many of the lowest groups as a subframe has control symbols, if that is 2 or 3.
_SOMETIMES_SKIPPED = frozenset(range(3))
_ALWAYS_SKIPPED_AT_6_RBS = 2


class CellGrant(NamedTuple):
    """What admission gave one slice in one cell."""

    grains: Sequence[int]
    """The sizes of the RB groups that the slice was granted."""
    subscribers: Mapping[str, str]
    """The IMSI of each of the slice's subscribers, by name."""
    policy: int = 0
    elsewhere: frozenset[str] = frozenset()
    """The subscribers whose software UE, or phone on the mock, is not in this cell."""


@dataclass(frozen=True)
class ScopeSlice:
    """One of SCOPE's slice numbers, with the slice that has it or last had it."""

    number: int
    slice: str
    subscribers: Mapping[str, str]
    groups: Groups = frozenset()
    policy: int = 0


@dataclass(frozen=True)
class Slicing:
    """The division of one cell. It is stored on the host as the cell's masks unit."""

    cell: int
    radio: str
    prb: int
    enforced: bool
    slices: tuple[ScopeSlice, ...] = ()
    vacated: tuple[ScopeSlice, ...] = ()
    """Numbers whose slice has gone, oldest first. A UE stays in its number until it reconnects."""
    elsewhere: frozenset[str] = frozenset()
    """The listed IMSIs whose software UE, or phone on the mock, is not in this cell."""

    @classmethod
    def of(cls, unit: Files) -> Self:
        """Read a masks unit. The groups come from its mask files, so edits on the host show."""
        note = unit.note
        positions = frozenset(range(len(BANDWIDTHS[note["prb"]].groups)))
        policies = read_table(unit.files.get(POLICIES, ""))
        slices = (
            ScopeSlice(
                number,
                name,
                sims,
                read_mask(unit.files.get(mask_file(number), "")) & positions,
                policies.get(str(number), 0),
            )
            for number, name, sims in note["seats"]
        )
        vacated = (ScopeSlice(*part) for part in note["vacated"])
        cell = note["cell"], note["radio"], note["prb"], note["enforced"]
        return cls(
            *cell, tuple(slices), tuple(vacated), frozenset(unit.files.get(ELSEWHERE, "").split())
        )

    @property
    def numbers(self) -> dict[str, int]:
        """The slice number of each IMSI."""
        return {imsi: part.number for part in self.slices for imsi in part.subscribers.values()}

    @property
    def phones(self) -> dict[str, ScopeSlice]:
        """The slice of each subscriber whose software UE, or phone on the mock, uses this cell."""
        return {
            name: part
            for part in self.slices
            for name, imsi in part.subscribers.items()
            if imsi not in self.elsewhere
        }

    def low_blocks(self, part: ScopeSlice) -> int:
        """How many of a slice's RBs lie in the groups that SCOPE skips in some subframes."""
        return sum(self.grains(replace(part, groups=part.groups & _SOMETIMES_SKIPPED)))

    def grains(self, part: ScopeSlice) -> tuple[int, ...]:
        return tuple(BANDWIDTHS[self.prb].groups[position] for position in sorted(part.groups))

    def unit(self, id: UnitId, group: str | None) -> Files:
        grains = {part.slice: self.grains(part) for part in self.slices if part.groups}
        masks = {part.number: part.groups for part in self.slices}
        files = slicing_files(masks, {p.number: p.policy for p in self.slices}, self.numbers)
        if self.elsewhere:
            files[ELSEWHERE] = "".join(f"{imsi}\n" for imsi in sorted(self.elsewhere))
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
                "seats": [[s.number, s.slice, dict(s.subscribers)] for s in self.slices],
                "vacated": [[s.number, s.slice, dict(s.subscribers)] for s in self.vacated],
            },
            files=files,
            settle=_RELOAD_SECONDS if self.enforced else 0,
        )

    def within(self, other: "Slicing") -> Self:
        """A copy with only the groups that each number also has in `other`."""
        held = {part.number: part.groups for part in other.slices}
        slices = (replace(s, groups=s.groups & held.get(s.number, set())) for s in self.slices)
        return replace(self, slices=tuple(slices))

    def without(self, ended: Collection[str]) -> Self:
        """A copy in which the numbers of the `ended` slices are vacated."""
        kept = tuple(part for part in self.slices if part.slice not in ended)
        gone = (replace(part, groups=frozenset()) for part in self.slices if part.slice in ended)
        slicing = replace(self, slices=kept, vacated=(*self.vacated, *gone))
        return replace(slicing, elsewhere=self.elsewhere.intersection(slicing.numbers))


def slicings(units: Iterable[Unit]) -> dict[str | None, Slicing]:
    """The slicing of each cell among the units, by the cell's group."""
    return {unit.group: Slicing.of(unit) for unit in units if isinstance(unit, Files)}


def slicings_by_radio(units: Iterable[Unit]) -> dict[RadioId, Slicing]:
    return {(u.node, u.note["radio"]): Slicing.of(u) for u in units if isinstance(u, Files)}


def running_cells(observed: Sequence[Observed]) -> Iterator[tuple[Observed, Slicing]]:
    """Each running eNB, with the slicing of its cell."""
    cells = slicings(each.unit for each in observed)
    for each in observed:
        is_enb = isinstance(each.unit, Process) and each.unit.program == "srsenb"
        if is_enb and each.running and each.unit.group in cells:
            yield each, cells[each.unit.group]


def usable_groups(settings: LteSection) -> dict[int, int]:
    """The size of each RB group that slices may get, by position."""
    first = _ALWAYS_SKIPPED_AT_6_RBS if settings.prb == 6 else 0
    if not settings.use_low_rbs:
        first = len(_SOMETIMES_SKIPPED)
    return dict(list(enumerate(BANDWIDTHS[settings.prb].groups))[first:])


def divide(cell: LteCell, grants: Mapping[str, CellGrant], before: Slicing | None) -> Slicing:
    """Give each slice a number and its groups, changing as little as possible."""
    settings = cell.settings
    former = [*before.vacated, *before.slices] if before else []
    numbers = _assign_numbers(grants, former)
    held = {part.slice: part.groups for part in former}
    groups = _assign_groups(usable_groups(settings), grants, held)
    slices = (
        ScopeSlice(numbers[name], name, grants[name].subscribers, groups[name], grants[name].policy)
        for name in sorted(grants)
    )
    vacated = (replace(s, groups=frozenset()) for s in former if s.number not in numbers.values())
    elsewhere = (i for g in grants.values() for n, i in g.subscribers.items() if n in g.elsewhere)
    return Slicing(
        cell.number,
        cell.radio.address,
        settings.prb,
        settings.enforced,
        tuple(slices),
        tuple(vacated),
        frozenset(elsewhere),
    )


def _assign_numbers(
    grants: Mapping[str, CellGrant], former: Sequence[ScopeSlice]
) -> dict[str, int]:
    numbers = {part.slice: part.number for part in former if part.slice in grants}
    vacant = [part for part in former if part.slice not in grants]
    # A slice that takes over all of another's subscribers takes its number, where their UEs are.
    for part in reversed(vacant):
        imsis = set(part.subscribers.values())
        for name in sorted(grants.keys() - numbers.keys()):
            if imsis and imsis <= set(grants[name].subscribers.values()):
                numbers[name] = part.number
                break
    unused = sorted(set(TENANT_NUMBERS) - {part.number for part in former})
    free = unused + [part.number for part in vacant if part.number not in numbers.values()]
    return numbers | dict(zip(sorted(grants.keys() - numbers.keys()), free, strict=False))


def _assign_groups(
    sizes: Mapping[int, int], grants: Mapping[str, CellGrant], held: Mapping[str, Groups]
) -> dict[str, Groups]:
    """Choose each slice's RB groups. It keeps those that it has, and gets more from the top down.

    SCOPE often skips the lowest groups. So they go last, to the largest slice, which loses the
    smallest part of its RBs that way.
    """
    free = sorted(sizes, reverse=True)
    lacking = {name: Counter(grant.grains) for name, grant in grants.items()}
    given: dict[str, set[int]] = {name: set() for name in grants}

    def take(name: str, positions: Iterable[int]) -> None:
        for position in positions:
            if lacking[name][sizes[position]] > 0:
                lacking[name][sizes[position]] -= 1
                given[name].add(position)
                free.remove(position)

    for name in sorted(grants):
        take(name, [position for position in free if position in held.get(name, ())])
    for name in sorted(grants, key=lambda name: (sum(grants[name].grains), name)):
        take(name, list(free))
    return {name: frozenset(positions) for name, positions in given.items()}
