"""Settings of the whole process that shorten a command's start. A library must not make them.

Most of a short command's time goes on imports. Each setting skips a part that is of no use to it.
"""

import atexit
import gc
import importlib
import os
import sys
import threading
from types import ModuleType
from typing import Any

_STARTUP_OBJECTS = 200_000
"""About twice as many objects as `plan` creates on Arena, most of them by importing."""
_SELDOM_USED = ("bz2", "csv", "lzma", "pickle", "secrets", "socket", "subprocess", "tokenize")
"""Standard modules that are imported on the way, and that a short command may never use."""
_REPLACING = threading.Lock()


def shorten() -> None:
    _postpone_garbage_collection()
    for stand_in in (
        *map(_Postponed, _SELDOM_USED),
        _NoPlugins("pydantic.plugin._loader"),
        _Versions("importlib.metadata"),
    ):
        sys.modules.setdefault(stand_in.__name__, stand_in)
    # `import importlib.metadata` sets this attribute only when it loads the real module.
    vars(importlib)["metadata"] = sys.modules["importlib.metadata"]
    # NumPy would start a thread for each core when imported, and our matrices are too small for it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # paramiko would import invoke, and with it asyncio, for `Match exec`, which `ssh -G` handles.
    sys.modules.setdefault("invoke", None)  # type: ignore[arg-type]

    from sledge import code_cache

    code_cache.enable()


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


class _Postponed(ModuleType):
    """Stands in for a module, and imports it when one of its names is first used."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        with _REPLACING:
            if sys.modules.get(self.__name__) is self:
                del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


class _NoPlugins(_Postponed):
    """Stands in for pydantic's search for plugins, which reads every package's metadata."""

    def get_plugins(self) -> tuple[()]:
        return ()


class _Versions(_Postponed):
    """Stands in for `importlib.metadata`, which paramiko loads only to learn its own version."""

    def version(self, distribution_name: str) -> str:
        from glob import glob

        for folder in sys.path:
            if found := glob(f"{distribution_name}-*.dist-info", root_dir=folder or None):
                if len(found) == 1:
                    return found[0][len(distribution_name) + 1 :].removesuffix(".dist-info")
                break
        return str(self.__getattr__("version")(distribution_name))
