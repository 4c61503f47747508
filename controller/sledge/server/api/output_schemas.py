"""The JSON bodies and headers through which a client follows units, their logs and results."""

from dataclasses import asdict
from typing import Self

from pydantic import BaseModel, ConfigDict, Field

from sledge.control.access.logs import NewLines
from sledge.control.access.runs import Run
from sledge.control.summaries.models import UnitStatus
from sledge.hosts import UnitId
from sledge.server.api.schemas import ApiResponse

RESULTS_BYTES = "Sledge-Results-Bytes"
"""A header of an archive of results: about how many bytes its files have."""
UNASKED_NODES = "Sledge-Unasked-Nodes"
"""A header of an archive of results: the nodes that did not answer, separated by commas."""


class MachineHealth(BaseModel):
    """Whether a machine answers."""

    up: bool
    error: str | None = None


class Units(ApiResponse):
    """The programs that serve the caller's slices, and the machines by name."""

    units: list[UnitStatus]
    nodes: dict[str, MachineHealth]


class Runs(ApiResponse):
    """The caller's runs, oldest first."""

    runs: list[Run]
    unasked: list[str] = Field(description="Nodes that did not answer, and may have further runs.")


class Cursor(BaseModel):
    """How far a program's log has been read. Send it back as it came."""

    model_config = ConfigDict(extra="forbid")

    node: str
    unit: str
    run: str
    stamp: str = ""
    trimmed_at: int | None = None
    offset: int = Field(default=0, ge=0, lt=2**53)
    anchor: str = Field(default="", pattern="^([0-9a-f]{2})*$")

    def on_host(self) -> object:
        return self.model_dump(exclude={"node", "unit"})


class LogPosition(BaseModel):
    """Where to go on reading a slice's logs."""

    cursors: list[Cursor] = []
    lines: int | None = Field(
        default=None, ge=1, description="Of each program that has no cursor. By default, all."
    )


class UnitLines(BaseModel):
    """One program's new lines."""

    node: str
    unit: str
    text: str
    cursor: Cursor | None = None
    restarted: bool
    gap: bool = Field(description="Whether lines were trimmed from the log before this call.")
    running: bool
    error: str | None = Field(default=None, description="Why the log could not be read.")

    @classmethod
    def of(cls, id: UnitId, new: NewLines) -> Self:
        place = {"node": id.node, "unit": id.name}
        cursor = new.cursor | place if isinstance(new.cursor, dict) else None
        return cls.model_validate(asdict(new) | place | {"cursor": cursor})

    def as_new_lines(self) -> NewLines:
        return NewLines(self.cursor, self.text, self.restarted, self.gap, self.running, self.error)


class NewLogs(ApiResponse):
    """The new lines of a slice's programs."""

    slice: str
    logs: list[UnitLines]
