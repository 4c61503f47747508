"""What the hosts use, as samples and as Prometheus metrics."""

from sledge.telemetry.exposition import registry_of
from sledge.telemetry.sampler import Sampler
from sledge.telemetry.samples import samples
from sledge.telemetry.snapshot import Reading, Snapshot

__all__ = ["Reading", "Sampler", "Snapshot", "registry_of", "samples"]
