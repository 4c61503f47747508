"""The `destroy` command: remove all of a testbed's units from its hosts."""

from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, Visit, controller


def destroy(
    file: File,
    purge: Annotated[
        bool, typer.Option("--purge", help="Remove results, cached content and SIM counters too.")
    ] = False,
    preview: Annotated[
        bool, typer.Option("--preview", help="List what would be removed, and change nothing.")
    ] = False,
    visit: Visit = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Stop and remove all that belongs to the testbed."""
    from sledge.control.discovery.rentals import rentals_of
    from sledge.loading.testbed_file import load_for_destroy

    testbed = load_for_destroy(file)
    with controller(dry_run, mock_state, logged=not preview, visit=visit) as control:
        changes = (
            control.preview_destroy(testbed) if preview else control.destroy(testbed, purge=purge)
        )
    if dry_run and not mock_state:
        output.say(
            "--dry-run looked at new, empty mock hardware, and not at your hosts. To list what "
            "would be removed from them, use `destroy --preview`."
        )
    rentals = rentals_of(change.unit for change in changes)
    ended = {name: {"tenant": rentals[name].tenant} for name in sorted(rentals)}
    if as_json:
        listed = [change.to_dict() for change in changes]
        output.print_json({"version": 1, "simulated": dry_run, "changes": listed, "ended": ended})
        return
    if preview and changes:
        from sledge.cli.tables import print_changes

        print_changes(changes)
        print()
    if ended:
        names = ", ".join(f"{name} of {each['tenant']}" for name, each in ended.items())
        end = "Would end" if preview else "Ended"
        output.print_summary(f"{end} these slices of tenants: {names}.", simulated=False)
    done = "Would remove" if preview else "Removed"
    output.print_summary(f"{done} {output.count(len(changes), 'unit')}.", simulated=dry_run)
