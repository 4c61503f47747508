"""The `replay` and `report` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, Json, MockState, hardware

if TYPE_CHECKING:
    from sledge.replay import Run

RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a replay.")]


def replay(
    file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for the run.")],
    testbed: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this testbed, not the scenario's.")
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Play a scenario's timed events, record them, report and clean up."""
    from sledge import replay as replaying
    from sledge.replay.recording.recorder import describe_error

    scenario = replaying.load_scenario(file, testbed)
    try:
        with hardware(dry_run, mock_state) as mock, output.progress() as progress:
            run = replaying.replay(scenario, out, mock, progress=progress)
    except KeyboardInterrupt as interrupt:
        output.say(describe_error(interrupt))
        raise
    _print(run, as_json)


def report(folder: RunFolder, as_json: Json = False) -> None:
    """Write a recorded run's report again, such as after the replay was killed."""
    from sledge.replay import read_run, write_report

    run = read_run(folder)
    write_report(run)
    _print(run, as_json)


def _print(run: "Run", as_json: bool) -> None:
    from sledge.replay.recording.run_folder import REPORT
    from sledge.replay.report.page import decisions

    page = run.folder / REPORT
    if as_json:
        timeline = [entry.model_dump() for entry in run.timeline]
        output.print_json(run.manifest.model_dump() | {"report": str(page), "timeline": timeline})
        return
    output.print_table(
        ("AT", "SLICE", "OUTCOME"),
        (
            (f"{entry.at:g} s", name, outcome)
            for entry, outcomes in decisions(run.timeline)
            for name, outcome in (outcomes or {"": "no slice's allocation changed"}).items()
        ),
    )
    latest = max((entry.late for entry in run.timeline), default=0)
    timing = f"Each decision was in force within {latest:.2f} s of its time."
    print()
    output.print_summary(
        f"{output.SIMULATED if run.manifest.simulated else timing} The report is {page}"
    )
