"""The `sledge-ctl` command line, with one module for each command.

A command imports what it needs only when it runs, so that it starts quickly.
"""

import atexit
import gc
import os
import sys

__all__ = ["main"]

_STARTUP_OBJECTS = 200_000
"""About twice as many objects as `plan` creates on Arena, most of them by importing."""


def main() -> None:
    """Run `sledge-ctl`."""
    _postpone_garbage_collection()
    # We use no pydantic plugin, and the search for them reads every installed package's metadata.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")
    # NumPy would start a thread for each core when imported, and our matrices are too small for it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # paramiko would import invoke, and with it asyncio, for `Match exec`, which `ssh -G` handles.
    sys.modules.setdefault("invoke", None)  # type: ignore[arg-type]

    from sledge.cli import app

    app.main()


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
