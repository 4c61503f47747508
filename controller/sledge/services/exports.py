"""The names that `sledge.services` offers."""

from sledge.errors import Mistake
from sledge.esp import Grant
from sledge.hosts import (
    Command,
    Container,
    Files,
    Finding,
    Health,
    Imitation,
    Need,
    Observed,
    Process,
    Scene,
    Share,
    Sign,
    Symptom,
    UnitId,
)
from sledge.services.registry import services
from sledge.services.service import Metric, Offer, Sample, Service, Situation, usable_cpus
from sledge.testbed import Section, Slice, quantities
from sledge.testbed.fields import Cluster, Cores, Megabytes
from sledge.testbed.model import Port

SERVICES = services()

__all__ = [
    "SERVICES",
    "Cluster",
    "Command",
    "Container",
    "Cores",
    "Files",
    "Finding",
    "Grant",
    "Health",
    "Imitation",
    "Megabytes",
    "Metric",
    "Mistake",
    "Need",
    "Observed",
    "Offer",
    "Port",
    "Process",
    "Sample",
    "Scene",
    "Section",
    "Service",
    "Share",
    "Sign",
    "Situation",
    "Slice",
    "Symptom",
    "UnitId",
    "quantities",
    "usable_cpus",
]
