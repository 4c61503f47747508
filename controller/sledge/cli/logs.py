"""The `logs` command: print the output of a slice's programs."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.access import slice_access
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.control import LogLine


def logs(
    file: FileOrUrl,
    name: Annotated[str, typer.Argument(metavar="SLICE")],
    lines: Annotated[int, typer.Option("--lines", "-n", min=1, help="From each unit.")] = 100,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on printing new lines, until Ctrl-C.")
    ] = False,
    run: Annotated[
        str | None, typer.Option(metavar="ID", help="Show the log of this run. See `runs`.")
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Show the output of the programs that serve a slice."""
    if follow and run:
        raise InputError("--follow shows the run that goes on now, so it takes no --run")
    with slice_access(file, dry_run, mock_state, quiet=follow) as (access, simulated):
        if follow:
            _print_as_they_come(access.follow_logs(name, lines), simulated, as_json)
            return
        found = access.logs(name, lines, run=run)
    if as_json:
        listed = [{"node": node, "unit": unit, "log": text} for (node, unit), text in found.items()]
        output.print_json({"version": 1, "simulated": simulated, "logs": listed})
        return
    for (node, unit), text in found.items():
        print(_heading(node, unit, simulated))
        print(output.strip_controls(text), end="\n\n")
    if not found:
        output.say(f"{name} is not running. `status` says why.")


def _print_as_they_come(lines: Iterable["LogLine"], simulated: bool, as_json: bool) -> None:
    """As `tail -f` does, print a heading whenever the lines come from another unit."""
    last = None
    for (node, unit), text, notice in lines:
        if as_json:
            fields = {"node": node, "unit": unit, "notice" if notice else "line": text}
            print(json.dumps({"version": 1, "simulated": simulated, **fields}), flush=True)
        elif notice:
            output.say(f"{node} {unit} {text}.".lstrip())
        else:
            if last != (last := (node, unit)):
                print(_heading(node, unit, simulated))
            print(output.strip_controls(text), flush=True)


def _heading(node: str, unit: str, simulated: bool) -> str:
    return f"==> {node} {unit}{' (simulated)' if simulated else ''} <=="
