"""Run the command line as `python -m sledge`."""

from sledge.cli import run

run()
