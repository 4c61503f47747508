"""The `destroy` command: remove all of a testbed's units from its hosts."""

from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, Visit, controller


def destroy(
    file: File,
    purge: Annotated[
        bool, typer.Option("--purge", help="Remove cached content and SIM counters too.")
    ] = False,
    visit: Visit = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Stop and remove all that belongs to the testbed."""
    from sledge.loading.testbed_file import load_for_destroy

    testbed = load_for_destroy(file)
    with controller(dry_run, mock_state, logged=True, visit=visit) as control:
        changes = control.destroy(testbed, purge=purge)
    if as_json:
        listed = [change.to_dict() for change in changes]
        output.print_json({"version": 1, "simulated": dry_run, "changes": listed})
    else:
        output.print_summary(f"Removed {output.count(len(changes), 'unit')}.", simulated=dry_run)
