"""The seam between the helper and the machine, where the mock takes over."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Dict, Iterator, NamedTuple, Protocol

Json = Dict[str, Any]


class RefusedError(Exception):
    """A step failed, for the reason given."""


class ProcessState(NamedTuple):
    """What became of the program that was started in a folder."""

    id: str
    alive: bool
    exit: int | None = None
    unkept: bool = False
    """It lives on without its keeper, so its claims have lapsed and its log has no bound."""


class System(Protocol):
    identity: str
    """The same for every login to one machine."""
    address: str

    def folder(self, site: Json) -> Path:
        """Where a node keeps its units."""

    def neighbours(self, site: Json) -> list[str]:
        """The nodes of the same testbed that have a folder beside this one."""

    def hold(self, name: str, holder: str) -> str:
        """Take a machine-wide name until `release` or this helper's end. Returns who has it."""

    def release(self, name: str) -> None: ...

    def claimant(self, claim: str) -> Json | None:
        """The owner that was given to `spawn`, for the live process that has this claim."""

    def lacks(self, need: Json) -> str | None:
        """None if the machine has it, otherwise what the check said."""

    def confine(self, cpus: Json) -> None:
        """Keep all that this request goes on to run on these CPUs."""

    def run(self, command: Json, folder: Path) -> tuple[int, str]:
        """Its exit code and output."""

    def probe(self, command: Json, folder: Path) -> bool: ...

    def spawn(self, process: Json, folder: Path, owner: Json) -> None: ...

    def state(self, folder: Path) -> ProcessState: ...

    def end(self, folder: Path, grace: float) -> None: ...

    def remove(self, folder: Path) -> None: ...

    def usage(self, folder: Path) -> Json: ...

    def tails(self, folder: Path, globs: list[str]) -> Json: ...

    def engine(self, method: str, path: str, body: str = "") -> tuple[int, bytes]:
        """Ask the Docker engine. Raises OSError if none answers."""

    def container_usage(self, pid: int) -> Json | None: ...

    def load(self, cpus: Json, folder: Path) -> Json: ...

    def sleep(self, seconds: float) -> None: ...

    def attempts(self, seconds: float) -> Iterator[None]:
        """Yield at short intervals until the time is up."""
