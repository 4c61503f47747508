"""Units, and observing and changing them over SSH, locally or on a mock."""

from sledge.hosts.facts import Finding, Load, Observed, Report, Tail, Usage
from sledge.hosts.fakes import Imitation, Scene
from sledge.hosts.host import Host, Site, blamed_on
from sledge.hosts.transport.backend import ConnectionPool, Lab, RealLab, in_background
from sledge.hosts.transport.endpoint import LOCAL, Endpoint
from sledge.hosts.units import (
    Command,
    Container,
    Cpus,
    DockerQuery,
    Files,
    Health,
    Need,
    Process,
    Share,
    Sign,
    Symptom,
    Unit,
    UnitId,
    occupies,
)

Links = ConnectionPool
"""The name under which ConnectionPool was first released."""

__all__ = [
    "LOCAL",
    "Command",
    "ConnectionPool",
    "Container",
    "Cpus",
    "DockerQuery",
    "Endpoint",
    "Files",
    "Finding",
    "Health",
    "Host",
    "Imitation",
    "Lab",
    "Links",
    "Load",
    "Need",
    "Observed",
    "Process",
    "RealLab",
    "Report",
    "Scene",
    "Share",
    "Sign",
    "Site",
    "Symptom",
    "Tail",
    "Unit",
    "UnitId",
    "Usage",
    "blamed_on",
    "in_background",
    "occupies",
]
