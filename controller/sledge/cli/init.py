"""The `init` command: write a starter testbed file."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("testbed.yaml"),
) -> None:
    """Write a starter testbed file. It never overwrites one."""
    from sledge.loading.testbed_file import write_starter

    write_starter(file)
    print(f"Wrote {file}. Try it: sledge-ctl apply {shlex.quote(str(file))} --dry-run")
