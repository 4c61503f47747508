"""The `runs` command: list how jobs and tenants' containers have ended."""

from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.access import slice_access
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState

if TYPE_CHECKING:
    from sledge.control import Run


def runs(
    file: FileOrUrl,
    name: Annotated[str | None, typer.Argument(metavar="[SLICE]")] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """List the runs whose exit codes, logs and results the nodes keep."""
    with slice_access(file, dry_run, mock_state) as (access, simulated):
        found = access.runs(name)
    if as_json:
        listed = [run.to_dict() for run in found]
        output.print_json({"version": 1, "simulated": simulated, "runs": listed})
        return
    if found:
        heading = [
            "RUN",
            "SLICE",
            "TENANT",
            "NODE",
            "STATE",
            "EXIT",
            "TRIES",
            "STARTED",
            "TOOK",
            "RESULTS",
        ]
        output.print_table(heading, map(_row, found))
        print()
    output.print_summary(f"{output.count(len(found), 'run')}.", simulated=simulated)


def _row(run: "Run") -> list[str]:
    from rich.filesize import decimal

    from sledge.testbed import times

    start, end = run.started_at, run.ended_at
    cells = (
        *(run.id, run.slice, run.tenant, run.node, run.state, run.exit_code, run.tries),
        start and f"{start.astimezone():%Y-%m-%d %H:%M}",
        start and end and times.show_span((end - start).total_seconds()),
        None if run.results_bytes is None else decimal(run.results_bytes),
    )
    return ["-" if cell is None else str(cell) for cell in cells]
