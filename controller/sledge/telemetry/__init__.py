"""Measure what the hosts and slices use, as samples and as Prometheus metrics."""

from sledge.telemetry.sampler import Sampler
from sledge.telemetry.samples import registry_of, samples
from sledge.telemetry.snapshot import Reading, Snapshot

__all__ = ["Reading", "Sampler", "Snapshot", "registry_of", "samples"]
