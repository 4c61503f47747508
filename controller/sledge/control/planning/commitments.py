"""What earlier decisions owe to a slice, which a new decision must honour."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from sledge import esp
from sledge.control.planning.calendar import Reservation


class Promise(BaseModel):
    """The room that a booking or a non-preemptible slice was promised, and the grants that keep it.

    `serve` stores it as JSON, so that no later search has to find those grants again.
    """

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    service: str
    start: float
    end: float
    demand: Mapping[str, float]
    claims: Mapping[str, int]
    reserves: Mapping[str, Mapping[str, float]]
    beside: str | None = None
    grants: tuple[esp.Grant, ...]
    cut_at: float = math.inf
    """The time from which an older booking needs these grants, after a loss of nodes."""

    @classmethod
    def of(cls, placed: Reservation) -> Self:
        request = placed.request
        return cls(
            service=request.type,
            start=placed.start,
            end=placed.promised_end or placed.end,
            demand=request.demand,
            claims=request.claims,
            reserves={node: request.reserves.get(node, {}) for node in placed.load},
            beside=request.beside,
            grants=placed.grants,
            cut_at=placed.end if placed.promised_end else math.inf,
        )

    def covers(self, wanted: Reservation) -> bool:
        """Whether a reservation asks for nothing beyond this promise."""
        request = wanted.request
        return (
            request.type == self.service
            and request.beside in (None, self.beside)
            and self.start <= wanted.start
            and wanted.end <= self.end
            and request.demand.items() <= self.demand.items()
            and _within(request.claims, self.claims)
            and all(_within(request.reserves.get(n, {}), had) for n, had in self.reserves.items())
        )


@dataclass(frozen=True)
class Commitment:
    """What one slice is owed, and how it may compete, apart from what its keys say."""

    standing: Literal["new", "changed", "granted", "evicted"] = "new"
    """`granted` if it was given room as it now is, and `evicted` if it has since lost that room.
    `changed` if an earlier version of it has room, and otherwise `new`."""
    promise: Promise | None = None
    held: bool = False
    """Whether it must be left as it runs, even if it is preemptible."""
    avoid: frozenset[str] = frozenset()
    """The nodes that it may not be started on or stay on."""
    takes: Literal["its due", "free room", "nothing"] = "its due"
    """What it may have at present. A booking stays on the calendar whatever this says."""


def _within(amounts: Mapping[str, float], limits: Mapping[str, float]) -> bool:
    return all(amount <= limits.get(name, 0) for name, amount in amounts.items())
