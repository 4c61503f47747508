"""The `sledge-ctl` command line.

A command imports what it needs only when it runs, so that it starts quickly.
"""

import atexit
import gc
import io
import os
import sys

__all__ = ["main"]

_STARTUP_OBJECTS = 200_000
"""More objects than `plan` creates on Arena, most of them by importing."""


def main() -> None:
    """Run `sledge-ctl` with the arguments in `sys.argv`."""
    from sledge.cli import app

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    app.main()


def run() -> None:
    """Run `main` as the whole program, with process-wide settings that shorten its start."""
    _postpone_garbage_collection()
    # NumPy would start a thread for each core when imported, and our matrices are too small for it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would read every installed package's metadata, to look for plug-ins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    main()


def _postpone_garbage_collection() -> None:
    """Skip the garbage collections during start-up and at exit.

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
