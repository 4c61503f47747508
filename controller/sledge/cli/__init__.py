"""The `sledge-ctl` command line, with one module for each command.

A command imports what it needs only when it runs, so that `--help` is quick.
"""

from sledge.cli.app import main

__all__ = ["main"]
