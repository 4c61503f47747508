"""Machines that exist only as a folder: the real helper, on an imitated system and Docker."""

from sledge.hosts.mock.lab import MockMachines, Step

__all__ = ["MockMachines", "Step"]
