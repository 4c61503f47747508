"""The `logs` command: print the output of a slice's programs."""

from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, controller


def logs(
    file: File,
    name: Annotated[str, typer.Argument(metavar="SLICE")],
    lines: Annotated[int, typer.Option("--lines", "-n", min=1, help="From each unit.")] = 100,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Show the output of the programs that serve a slice."""
    from sledge.control import load_testbed

    testbed = load_testbed(file)
    with controller(dry_run, mock_state) as control:
        found = control.logs(testbed, name, lines)
    if as_json:
        listed = [{"node": node, "unit": unit, "log": text} for (node, unit), text in found.items()]
        output.print_json({"version": 1, "simulated": dry_run, "logs": listed})
        return
    for (node, unit), text in found.items():
        print(f"==> {node} {unit} (simulated) <==" if dry_run else f"==> {node} {unit} <==")
        print(output.strip_controls(text), end="\n\n")
    if not found:
        output.say(f"{name} is not running. `status` says why.")
