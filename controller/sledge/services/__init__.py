"""The services, which are the kinds of slice, and all that the author of a new one imports.

Each is a package here with the same files, and a line in `SERVICES`:

    settings.py      its keys in the testbed file
    units.py         the processes, containers and files that serve a slice
    health.py        how to tell that they work
    requirements.py  what a host must have
    metrics.py       its Prometheus samples
    fakes.py         how its programs behave on the mock
    service.py       the `Service` that ties them together
"""

from collections.abc import Mapping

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
)
from sledge.services.cache import Cache
from sledge.services.container import AnyContainer
from sledge.services.lte import Lte
from sledge.services.service import Metric, Offer, Sample, Service, Situation, usable_cpus
from sledge.services.transcode import Transcode
from sledge.services.wifi import Wifi
from sledge.testbed import Section, Slice, quantities
from sledge.testbed.fields import Cluster, Cores, Megabytes
from sledge.testbed.model import Port

SERVICES: Mapping[str, Service] = {
    service.name: service
    for service in [
        Cache(),
        AnyContainer(),
        Lte(),
        Transcode(),
        Wifi(),
    ]
}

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
    "quantities",
    "usable_cpus",
]
