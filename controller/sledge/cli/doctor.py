"""The `doctor` command: check that each host has what the testbed needs."""

from dataclasses import asdict

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, controller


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
