"""The base class of the fake programs that services give the mock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from sledge.hosts.units import Container, Process


@dataclass(frozen=True)
class Scene:
    """All that a fake program can see: its unit, its folder, the time and the other processes."""

    unit: Process | Container
    folder: Path
    """Its folder, which holds the same files as on a real host."""
    now: float
    """Unix time, which is virtual in a replay."""
    age: float
    """Seconds since it started."""
    cpu_seconds: float
    others: tuple[Process, ...]
    """The processes that run on all of the mock's machines."""
    stderr: list[str] = field(default_factory=list)
    """What a container has written to standard error."""

    def say(self, text: str, unit: str | None = None) -> None:
        """Add to the log of this unit, or of a sibling."""
        if isinstance(self.unit, Container):
            self.stderr.append(text)
            return
        with (self.folder.parent / (unit or self.unit.name) / "log").open("a") as log:
            log.write(text)


class Imitation:
    """A fake of one program. Apart from `start`, each method is a pure function of the scene."""

    def start(self, scene: Scene) -> bool:
        """Log the program's start-up messages, and return whether it stays up."""
        return True

    def load(self, scene: Scene) -> float:
        """The cores that it burns now."""
        return 0.0

    def work(self, scene: Scene) -> float:
        """The CPU seconds after which it exits 0."""
        return math.inf

    def results(self, scene: Scene) -> Mapping[str, str]:
        """The files that a container leaves in its folder of results, by name."""
        return {}

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        """The ends of its watched files, in the real program's format."""
        return {}

    def answers(self, scene: Scene) -> bool:
        """Whether its health probe passes."""
        return True
