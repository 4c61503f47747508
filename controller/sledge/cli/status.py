"""The `status` command: show which slices run, and which units are unhealthy."""

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState, client, controller, is_url


def status(
    file: FileOrUrl, dry_run: DryRun = False, mock_state: MockState = None, as_json: Json = False
) -> None:
    """Show what runs and how healthy it is. Exit 1 if a host or unit is down."""
    from sledge.loading.testbed_file import load_testbed

    if is_url(file):
        with client(file, dry_run=dry_run, mock_state=mock_state) as server:
            result = server.status()
    else:
        testbed = load_testbed(file)
        with controller(dry_run, mock_state) as control:
            result = control.status(testbed)
    if as_json:
        output.print_json(result.to_dict())
    else:
        from sledge.cli.tables import print_slices

        print_slices(result.slices, result.states)
        troubles = [(u.node, u.name, finding) for u in result.units for finding in u.findings]
        if troubles:
            print()
            output.print_table(("NODE", "UNIT", "TROUBLE"), troubles)
        if not (is_url(file) or all(unit.healthy for unit in result.units)):
            print("\n`apply` restarts the units that a restart can mend.")
        if result.simulated:
            print(f"\n{output.SIMULATED}")
    for error in filter(None, result.nodes.values()):
        output.say(error)
    raise typer.Exit(0 if result.healthy else 1)
