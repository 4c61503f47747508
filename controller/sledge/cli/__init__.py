"""The `sledge-ctl` command line, with one module for each command.

A command imports what it needs only when it runs, so that it starts quickly.
"""

import atexit
import os
import sys

__all__ = ["main"]


def main() -> None:
    """Run `sledge-ctl`."""
    from sledge.cli import start_up

    start_up.shorten()

    from sledge.cli import app

    app.main()


def run() -> None:
    """Run `main` as the whole program, and end the process without freeing each object in turn.

    That saves a twentieth of a short command's time. Threads and `atexit` handlers finish first.
    """
    code: object = None

    @atexit.register  # the first to be registered is the last to be called
    def exit_at_once() -> None:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        except (AttributeError, OSError, ValueError):
            return  # Python's own exit reports a closed or full stream
        if isinstance(code, int):
            os._exit(code)

    try:
        main()
    except SystemExit as exit:
        code = exit.code
        raise
