"""Settings of the whole process that shorten a command's start. A library must not make them.

Most of a short command's time goes on imports. Each setting skips a part that is of no use to it.
"""

import atexit
import gc
import os
import re
import sys
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

from sledge import code_cache

_STARTUP_OBJECTS = 200_000
"""About twice as many objects as `plan` creates on Arena, most of them by importing."""


def shorten() -> None:
    _postpone_garbage_collection()
    code_cache.enable()
    sys.modules.setdefault(_NoPlugins.NAME, _NoPlugins(_NoPlugins.NAME))
    # NumPy would start a thread for each core when imported, and our matrices are too small for it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # paramiko would import invoke, and with it asyncio, for `Match exec`, which `ssh -G` handles.
    sys.modules.setdefault("invoke", None)  # type: ignore[arg-type]
    _import_yaml()


def _postpone_garbage_collection() -> None:
    """Skip the collections during start-up and at exit, a quarter of a short command's time.

    They would only scan modules and classes, which are never garbage. A command that runs for long
    reaches the first collection, and collects as usual from then on.
    """
    usual = gc.get_threshold()

    def restore(*_: object) -> None:
        gc.set_threshold(*usual)
        gc.callbacks.remove(restore)

    gc.set_threshold(_STARTUP_OBJECTS)
    gc.callbacks.append(restore)
    atexit.register(gc.freeze)


class _NoPlugins(ModuleType):
    """Stands in for pydantic's search for plugins, which reads every package's metadata."""

    NAME = "pydantic.plugin._loader"

    def get_plugins(self) -> tuple[()]:
        return ()

    def __getattr__(self, name: str) -> Any:
        """Should another version of pydantic want anything else, it gets the real module."""
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.NAME) is self:
            del sys.modules[self.NAME]
        return getattr(import_module(self.NAME), name)


def _import_yaml() -> None:
    """Import PyYAML without compiling its large patterns. Its parser in C uses none of them."""
    compile_now = re.compile

    class _LazyPattern:
        def __init__(self, *arguments: Any) -> None:
            self._arguments = arguments

        @cached_property
        def _pattern(self) -> Any:
            return compile_now(*self._arguments)

        def __getattr__(self, name: str) -> Any:
            return getattr(self._pattern, name)

    re.compile = _LazyPattern  # type: ignore[assignment]
    try:
        import yaml  # noqa: F401
    finally:
        re.compile = compile_now
