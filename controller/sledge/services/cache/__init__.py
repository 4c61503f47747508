"""The cache service: on each node of a slice, nginx caches an origin within the granted storage."""

from sledge.services.cache.service import Cache

__all__ = ["Cache"]
