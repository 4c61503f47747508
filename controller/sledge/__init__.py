"""Admit and enforce slices on a software-defined-radio testbed.

The names in `__all__` are the public API. Each is imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

_HOMES = ("errors", "esp", "testbed", "control", "control.mock_lab")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := import_module(f"sledge.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'sledge' has no attribute {name!r}")
