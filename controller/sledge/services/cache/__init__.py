"""cache: nginx in front of the slice's origin on each of its nodes, within the granted storage."""

from sledge.services.cache.service import Cache

__all__ = ["Cache"]
