"""Admit and enforce slices on a software-defined-radio testbed.

The names in `__all__` are the public API. Each is imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sledge.client import Client
    from sledge.control import (
        Controller,
        Plan,
        Policy,
        Status,
        load_problem,
        load_testbed,
        with_slices,
    )
    from sledge.control.mock_lab import MockLab
    from sledge.errors import HostError, InputError, SledgeError
    from sledge.esp import solve
    from sledge.testbed import Testbed

__all__ = [
    "Client",
    "Controller",
    "HostError",
    "InputError",
    "MockLab",
    "Plan",
    "Policy",
    "SledgeError",
    "Status",
    "Testbed",
    "load_problem",
    "load_testbed",
    "solve",
    "with_slices",
]

_PACKAGES = {
    **dict.fromkeys(("HostError", "InputError", "SledgeError"), "sledge.errors"),
    **dict.fromkeys(("Controller", "Plan", "Policy", "Status"), "sledge.control"),
    **dict.fromkeys(("load_problem", "load_testbed", "with_slices"), "sledge.control"),
    "Client": "sledge.client",
    "MockLab": "sledge.control.mock_lab",
    "Testbed": "sledge.testbed",
    "solve": "sledge.esp",
}


def __getattr__(name: str) -> Any:
    if name not in _PACKAGES:
        raise AttributeError(f"module 'sledge' has no attribute {name!r}")
    return getattr(import_module(_PACKAGES[name]), name)
