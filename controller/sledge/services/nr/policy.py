"""A cell's policy: each slice's S-NSSAI, share and SIMs. The agent on the host enforces it.

A gNB cannot gain a slice while it runs. So it starts with a fixed pool of S-NSSAIs, which differ in
their slice differentiator (SD), and each admitted slice is given one of them.
"""

import json
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from sledge.hosts import Files, Share, Unit
from sledge.services.cellular.cell import RadioId
from sledge.services.nr.carrier import blocks_of, ratio_for
from sledge.services.nr.programs.files import POLICY, SST
from sledge.services.nr.settings import NrCell
from sledge.testbed.subscribers import Subscriber

SEATS = 8
"""The most slices in a cell, which is how many UEs it can give a grant in one slot."""
POOL = tuple(range(1, 2 * SEATS + 1))
"""The SDs. There are enough that one need not be used again in the apply that frees it."""


class CellGrant(NamedTuple):
    """What admission gave one slice in one cell."""

    blocks: int
    subscribers: Collection[str]
    elsewhere: frozenset[str] = frozenset()
    """The subscribers whose software UE, or phone on the mock, is not in this cell."""


@dataclass(frozen=True)
class SlicePolicy:
    """One slice's part of a cell."""

    sd: int
    slice: str
    blocks: int
    subscribers: Mapping[str, str]
    """The IMSI of each of its subscribers, by name."""

    @property
    def s_nssai(self) -> str:
        return f"{SST}-{self.sd:06x}"


@dataclass(frozen=True)
class Policy:
    """The division of one cell. It is stored on the host as the cell's policy unit."""

    cell: int
    radio: str
    prbs: int
    slices: tuple[SlicePolicy, ...] = ()
    free: tuple[int, ...] = POOL
    """The SDs that no slice has. The one that has been free for longest is first."""
    elsewhere: frozenset[str] = frozenset()
    sims: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, repr=False)
    """What the core must know of each IMSI, keys included. Only the policy file holds this."""

    @classmethod
    def of(cls, unit: Files) -> Self:
        note = unit.note
        sims: dict[str, Any] = {}
        with suppress(KeyError, TypeError, ValueError):  # an edited file is written anew
            for part in json.loads(unit.files[POLICY]):
                sims |= part["sims"]
        slices = tuple(SlicePolicy(*part) for part in note["slices"])
        cell = note["cell"], note["radio"], note["prbs"]
        return cls(*cell, slices, tuple(note["free"]), frozenset(note["elsewhere"]), sims)

    @property
    def phones(self) -> dict[str, SlicePolicy]:
        """The slice of each subscriber whose software UE, or phone on the mock, uses this cell."""
        parts = ((name, part) for part in self.slices for name in part.subscribers)
        return {name: part for name, part in parts if name not in self.elsewhere}

    def enforced_blocks(self, part: SlicePolicy) -> int:
        """A slice's RBs, once they are rounded up to a whole percentage."""
        return blocks_of(ratio_for(part.blocks, self.prbs), self.prbs)

    def stored_in(self, unit: Files) -> Files:
        """The unit, with this policy in place of any that it had."""
        document = [
            {
                "sd": part.sd,
                "slice": part.slice,
                "ratio": ratio_for(part.blocks, self.prbs),
                "sims": {imsi: self.sims[imsi] for imsi in part.subscribers.values()},
                "elsewhere": [i for n, i in part.subscribers.items() if n in self.elsewhere],
            }
            for part in self.slices
        ]
        listed = {name for part in self.slices for name in part.subscribers}
        return replace(
            unit,
            shares=tuple(
                Share(p.slice, p.blocks, self.radio, (1,) * p.blocks) for p in self.slices
            ),
            note={
                "cell": self.cell,
                "radio": self.radio,
                "prbs": self.prbs,
                "slices": [[p.sd, p.slice, p.blocks, dict(p.subscribers)] for p in self.slices],
                "free": list(self.free),
                "elsewhere": sorted(self.elsewhere & listed),
            },
            files={POLICY: json.dumps(document, indent=1, sort_keys=True) + "\n"},
        )

    def within(self, other: "Policy") -> Self:
        """A copy that grants only what `other` grants too."""
        held = {(part.sd, part.slice): part for part in other.slices}
        common = []
        for part in self.slices:
            if old := held.get((part.sd, part.slice)):
                staying = {n: i for n, i in part.subscribers.items() if old.subscribers.get(n) == i}
                common.append(
                    replace(part, blocks=min(part.blocks, old.blocks), subscribers=staying)
                )
        return self._with(common)

    def without(self, ended: Collection[str]) -> Self:
        return self._with(part for part in self.slices if part.slice not in ended)

    def _with(self, slices: Iterable[SlicePolicy]) -> Self:
        """A copy with these slices. The SDs that this frees go to the end of the queue."""
        kept = tuple(slices)
        queue = (*self.free, *(part.sd for part in self.slices))
        free = tuple(sd for sd in queue if all(part.sd != sd for part in kept))
        return replace(self, slices=kept, free=free)

    def divided(self, cell: NrCell, grants: Mapping[str, CellGrant], busy: Collection[int]) -> Self:
        """The policy that follows this one. A slice keeps its SD.

        A new slice takes the SD that has been free for longest, unless that is `busy` because a
        former tenant's UE still has a session in it.
        """
        sds = {part.slice: part.sd for part in self.slices}
        free = iter(sorted(self.free, key=lambda sd: sd in busy))
        slices = [
            SlicePolicy(
                sds.get(name) or next(free),
                name,
                grant.blocks,
                {each: cell.subscribers[each].imsi for each in sorted(grant.subscribers)},
            )
            for name, grant in sorted(grants.items())
        ]
        sims = (cell.subscribers[name] for part in slices for name in part.subscribers)
        return replace(
            self._with(slices),
            cell=cell.number,
            prbs=cell.settings.channel.prbs,
            elsewhere=frozenset(name for grant in grants.values() for name in grant.elsewhere),
            sims={sim.imsi: _card(sim) for sim in sims},
        )


def policies(units: Iterable[Unit]) -> dict[RadioId, Policy]:
    return {(u.node, u.note["radio"]): Policy.of(u) for u in units if isinstance(u, Files)}


def policy_of(group: str | None, units: Iterable[Unit]) -> Policy | None:
    """The policy of the cell whose units have this group."""
    return next((Policy.of(u) for u in units if isinstance(u, Files) and u.group == group), None)


def _card(sim: Subscriber) -> dict[str, Any]:
    key, operator_key = sim.secrets
    card = {"k": key, "op": None, "opc": None, sim.operator_kind: operator_key}
    return card | {"amf": sim.amf, "sqn": int(sim.sqn, 16), "5qi": int(sim.qci)}
