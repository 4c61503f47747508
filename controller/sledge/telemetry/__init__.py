"""What the hosts use, as samples and as Prometheus metrics."""

from sledge.telemetry.exposition import registry_of
from sledge.telemetry.sampler import Reading, Sampler, Snapshot
from sledge.telemetry.samples import samples

__all__ = ["Reading", "Sampler", "Snapshot", "registry_of", "samples"]
