"""How a service teaches the mock what its programs do."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sledge.hosts.units import Container, Process


@dataclass(frozen=True)
class Scene:
    """What an imitated program can see."""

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

    def say(self, text: str, unit: str | None = None) -> None:
        """Add to the log of this unit, or of a sibling."""
        with (self.folder.parent / (unit or self.unit.name) / "log").open("a") as log:
            log.write(text)


class Imitation:
    """One program on the mock. Apart from `start`, each method is a function of the scene alone."""

    def start(self, scene: Scene) -> bool:
        """Say what the program says as it starts, and tell whether it stays up."""
        return True

    def load(self, scene: Scene) -> float:
        """The cores that it burns now."""
        return 0.0

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        """The ends of its watched files, in the real program's format."""
        return {}

    def answers(self, scene: Scene) -> bool:
        """Whether its health probe passes."""
        return True
