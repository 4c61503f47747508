"""Units, and observing and changing them over SSH, locally or on a mock."""

from sledge.hosts.endpoint import LOCAL, Endpoint
from sledge.hosts.imitation import Imitation, Scene
from sledge.hosts.observed import Finding, Load, Observed, Tail, Usage
from sledge.hosts.units import (
    Command,
    Container,
    Cpus,
    Files,
    Health,
    Need,
    Process,
    Share,
    Sign,
    Symptom,
    Unit,
    UnitId,
)

__all__ = [
    "LOCAL",
    "Command",
    "Container",
    "Cpus",
    "Endpoint",
    "Files",
    "Finding",
    "Health",
    "Imitation",
    "Load",
    "Need",
    "Observed",
    "Process",
    "Scene",
    "Share",
    "Sign",
    "Symptom",
    "Tail",
    "Unit",
    "UnitId",
    "Usage",
]
