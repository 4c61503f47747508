"""status, logs and doctor: the commands that only look."""

from dataclasses import asdict
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, controller


def status(
    file: File, dry_run: DryRun = False, mock_state: MockState = None, as_json: Json = False
) -> None:
    """Show what runs and how healthy it is. Exit 1 if a host or unit is down."""
    from sledge.cli.tables import print_slices
    from sledge.control import load_testbed

    testbed = load_testbed(file)
    with controller(dry_run, mock_state) as control:
        result = control.status(testbed)
    if as_json:
        output.print_json(result.to_dict())
    else:
        print_slices(result.slices, result.states)
        troubles = [(u.node, u.name, finding) for u in result.units for finding in u.findings]
        if troubles:
            print()
            output.print_table(("NODE", "UNIT", "TROUBLE"), troubles)
        if not all(unit.healthy for unit in result.units):
            print("\n`apply` restarts the units that are down.")
        if dry_run:
            print(f"\n{output.SIMULATED}")
    for error in filter(None, result.nodes.values()):
        output.say(error)
    raise typer.Exit(0 if result.healthy else 1)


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
        print(f"==> {node} {unit}{' (simulated)' * dry_run} <==\n{output.harmless(text)}\n")
    if not found:
        output.say(f"{name} is not running. `status` says why.")


def doctor(
    file: File, dry_run: DryRun = False, mock_state: MockState = None, as_json: Json = False
) -> None:
    """Check what each host lacks, changing nothing. Exit 1 if any check fails."""
    from sledge.control import load_testbed

    testbed = load_testbed(file)
    with controller(dry_run, mock_state) as control:
        checks = control.doctor(testbed)
    failed = [check for check in checks if not check.passed]
    if as_json:
        listed = [asdict(check) for check in checks]
        output.print_json({"version": 1, "simulated": dry_run, "checks": listed})
    else:
        rows = []
        for node in dict.fromkeys(check.node for check in checks):
            if passed := [check.name for check in checks if check.node == node and check.passed]:
                rows.append((node, "ok", ", ".join(passed)))
            for check in (check for check in failed if check.node == node):
                rows.append((node, "FAILED", f"{check.name}: {check.detail} {check.remedy}"))
        output.print_table(("NODE", "RESULT", "CHECKS"), rows)
        summary = f"{len(checks) - len(failed)} of {len(checks)} checks passed."
        print(f"\n{summary}", *[output.SIMULATED] * dry_run)
    raise typer.Exit(1 if failed else 0)
