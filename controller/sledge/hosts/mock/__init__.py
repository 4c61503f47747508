"""Mock machines that exist only as a folder: the real helper, on a fake system and Docker."""

from sledge.hosts.mock.lab import MockMachines, Step

__all__ = ["MockMachines", "Step"]
