"""The services, which are the kinds of slice, and all that the author of a new one imports.

Each built-in service is a package here, listed in registry.py, with these files:

    service.py       its `Service`: what it costs, and which of the functions below it uses
    settings.py      its keys in the testbed file
    units.py         the processes, containers and files that serve a slice
    health.py        how to tell that they work
    metrics.py       its Prometheus metrics, and its charts in a run's report
    fakes.py         how its programs behave on the mock

A service that has many of them also has:

    validation.py    checks that involve several keys
    requirements.py  what a host must have
    programs/        its own programs, which run on the hosts
"""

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
from sledge.services.charts import Chart, ChartPanel
from sledge.services.host_programs import program_files
from sledge.services.registry import SERVICES
from sledge.services.service import Metric, Offer, Sample, Service, Situation, usable_cpus
from sledge.services.usrp import Carrier, UsrpUse
from sledge.testbed import Section, Slice, quantities
from sledge.testbed.fields import Cluster, Cores, FromTenantList, Megabytes, OpenToTenants
from sledge.testbed.model import Port

__all__ = [
    "SERVICES",
    "Carrier",
    "Chart",
    "ChartPanel",
    "Cluster",
    "Command",
    "Container",
    "Cores",
    "Files",
    "Finding",
    "FromTenantList",
    "Grant",
    "Health",
    "Imitation",
    "Megabytes",
    "Metric",
    "Mistake",
    "Need",
    "Observed",
    "Offer",
    "OpenToTenants",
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
    "UsrpUse",
    "program_files",
    "quantities",
    "usable_cpus",
]
