"""The `doctor` command: check that each host has what the testbed needs."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, controller
from sledge.errors import InputError


def doctor(
    file: File,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Also write the checks, probes, versions and logs, with no key or password.",
        ),
    ] = None,
) -> None:
    """Check what each host lacks. Exit 1 if any check fails.

    It changes nothing, except that checking for SCTP makes the kernel load that module.
    """
    from sledge.control import load_testbed

    testbed = load_testbed(file)
    if report and report.exists() and report.samefile(file):
        raise InputError(f"--report: {report} is the testbed file. Choose another name")
    with controller(dry_run, mock_state) as control:
        checks = control.doctor(testbed, report=report)
    failed = [check for check in checks if not check.passed]
    if as_json:
        listed = [{k: v for k, v in asdict(check).items() if k != "output"} for check in checks]
        output.print_json({"version": 1, "simulated": dry_run, "checks": listed})
    else:
        rows = []
        for node in dict.fromkeys(check.node for check in checks):
            own = [check for check in checks if check.node == node]
            if passed := [check.name for check in own if check.passed and not check.remedy]:
                rows.append((node, "ok", ", ".join(passed)))
            for check in (check for check in own if check.remedy or not check.passed):
                result = "note" if check.passed else "FAILED"
                rows.append((node, result, f"{check.name}: {check.detail} {check.remedy}"))
        output.print_table(("NODE", "RESULT", "CHECKS"), rows)
        summary = f"{len(checks) - len(failed)} of {len(checks)} checks passed."
        print()
        output.print_summary(summary, simulated=dry_run)
    raise typer.Exit(1 if failed else 0)
