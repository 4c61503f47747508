"""The `exec` command: run a command on a machine, in a container or on a service's target."""

import os
import shlex
import signal
import sys
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.access import slice_access
from sledge.cli.options import DryRun, FileOrUrl, MockState, seconds


def exec(
    file: FileOrUrl,
    target: Annotated[
        str,
        typer.Argument(
            metavar="TARGET",
            help="A node, a container slice[@NODE], or a service's target, such as a UE.",
        ),
    ],
    command: Annotated[
        list[str], typer.Argument(metavar="COMMAND", help="After --. It is run with no shell.")
    ],
    timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="End it after this long, such as 30s.")
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
) -> None:
    """Run a command on a node, client, UE or container. It exits as the command does."""
    limit = seconds("--timeout", timeout)
    try:
        with slice_access(file, dry_run, mock_state) as (access, _):
            result = access.exec(
                target,
                command,
                stdin=_Descriptor(0) if _may_read_input() else b"",
                stdout=_Descriptor(1),
                stderr=_Descriptor(2),
                timeout=limit,
            )
    except BrokenPipeError:  # as in `exec ... | head`
        raise typer.Exit(128 + signal.SIGPIPE) from None
    if result.simulated:
        output.say(f"Simulated: the mock runs no command, so `{shlex.join(command)}` was not run.")
    if result.ended:
        output.say(f"The command did not end within {limit:g} s, and was stopped.")
    raise typer.Exit(result.exit_code)


class _Descriptor:
    """A standard stream with no buffer, whose lock a waiting thread would hold at our exit."""

    def __init__(self, number: int) -> None:
        self._number = number

    def read(self, size: int) -> bytes:
        return os.read(self._number, size)

    def write(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._number, data) :]

    def flush(self) -> None:
        pass


def _may_read_input() -> bool:
    """Not if it is closed, nor in a background job, which reading its terminal would suspend."""
    try:
        return sys.stdin is not None and (not os.isatty(0) or os.tcgetpgrp(0) == os.getpgrp())
    except OSError:
        return True
