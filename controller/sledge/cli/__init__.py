"""Parse, call, print. Commands import what they need when they run, so `--help` is quick."""

from sledge.cli.app import main

__all__ = ["main"]
