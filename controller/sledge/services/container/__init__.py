"""The container service: any image under a CPU quota. Transcoders are built on it too."""

from sledge.services.container.service import AnyContainer

__all__ = ["AnyContainer"]
