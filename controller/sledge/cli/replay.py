"""The commands that record and study a run: `replay`, `report` and `calibrate`."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sledge.cli import output, sweeps
from sledge.cli.apply import Algorithm, Epsilon
from sledge.cli.options import DryRun, Json, MockState, client, hardware
from sledge.cli.sweeps import Repeat, Set, Swept
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.replay import Run

RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a replay.")]


def replay(
    file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario file.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="A new folder for the run or the sweep.")
    ],
    testbed: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this testbed, not the scenario's.")
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="Play it through this server, as a tenant.")
    ] = None,
    within: Annotated[
        str | None,
        typer.Option(
            "--in", metavar="SLICE", help="With --server: in this booking or booked group."
        ),
    ] = None,
    assignments: Set = None,
    swept: Swept = None,
    repeat: Repeat = None,
    algorithm: Algorithm = "o-esp",
    epsilon: Epsilon = 0.1,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Play a scenario's timed events, and record and report them."""
    from sledge import replay as replaying

    parameters, values = sweeps.assigned("--set", assignments), sweeps.swept_values(swept)
    if within is not None and not (within and server):
        raise InputError("--in needs the name of a booking, and --server")
    with _interruptible(), ExitStack() as stack:
        where: dict[str, Any] = {"algorithm": algorithm, "epsilon": epsilon, "within": within}
        if server is not None:
            for_files = {"testbed": testbed, "dry_run": dry_run, "mock_state": mock_state}
            where["server"] = stack.enter_context(client(server, **for_files))
        if values or repeat:
            with hardware(dry_run, mock_state) as mock, sweeps.progress_bar() as shown:
                where |= {"parameters": parameters, "testbed": testbed, "repeat": repeat or 1}
                played = replaying.sweep(file, out, values, mock, **where, **shown._asdict())
            sweeps.print_sweep(played, as_json)
            raise typer.Exit(int(len(played.completed) < played.planned))
        scenario = (
            replaying.load_script(file, parameters=parameters)
            if server
            else replaying.load_scenario(file, testbed, parameters=parameters)
        )
        with hardware(dry_run, mock_state) as mock, output.progress() as progress:
            run = replaying.replay(scenario, out, mock, progress=progress, **where)
    _print(run, as_json)


@contextmanager
def _interruptible() -> Iterator[None]:
    """After Ctrl-C, say what became of the run."""
    from sledge.replay.recording.recorder import describe_error

    try:
        yield
    except KeyboardInterrupt as interrupt:
        output.say(describe_error(interrupt))
        raise


def report(
    folder: RunFolder,
    others: Annotated[
        list[Path] | None, typer.Argument(metavar="[DIR...]", help="Runs to set beside it.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The comparison's page. By default, comparison.html."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a run's or a sweep's report again, or compare several runs."""
    from sledge.replay import (
        read_run,
        read_sweep,
        write_comparison,
        write_report,
        write_sweep_report,
    )
    from sledge.replay.report import comparison
    from sledge.replay.sweeps.folder import RUNS, is_sweep

    if is_sweep(folder) and not (others or out):
        write_sweep_report(played := read_sweep(folder))
        sweeps.print_sweep(played, as_json)
        return
    for each in filter(is_sweep, (folder, *(others or ()))):
        raise InputError(f"{each} is a sweep, and only runs are compared. It has them in {RUNS}/")
    runs = [read_run(each) for each in (folder, *(others or ()))]
    if not (others or out):
        write_report(runs[0])
        _print(runs[0], as_json)
        return
    page = write_comparison(runs, out or "comparison.html")
    totals = comparison.totals(runs)
    simulated = any(run.manifest.simulated for run in runs)
    if as_json:
        listed = [each._asdict() for each in totals]
        output.print_json(
            {"version": 1, "simulated": simulated, "report": str(page), "runs": listed}
        )
        return
    output.print_table([*map(str.upper, comparison.HEADINGS)], (each.cells for each in totals))
    print()
    output.print_summary(f"The comparison is {page}")


def calibrate(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="The folders of one or more replays.")
    ],
    margin: Annotated[
        float, typer.Option(metavar="PERCENT", help="The least safety margin to add.")
    ] = 20,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much to leave out after each event.")
    ] = 2,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Put the result into this testbed file.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit each node's collateral to recorded runs."""
    from sledge import replay as replaying
    from sledge.replay.calibration.collateral import grouped

    for option, value in (("--margin", margin), ("--settle", settle)):
        if not 0 <= value < math.inf:
            raise InputError(f"{option}: should be a number from 0 up")
    runs = map(replaying.read_run, folders)
    found = replaying.calibrate(*runs, margin=margin / 100, settle=settle)
    if write:
        found.write(write)
    if as_json:
        output.print_json(found.to_dict())
    else:
        print(found.to_yaml(), end="")
    for refusal in grouped(found.refusals):
        output.say(f"warning: {refusal}")
    if write:
        simulated = " They are simulated, and no real host's costs." if found.simulated else ""
        output.say(f"These costs are now in {write}.{simulated}")


def _print(run: "Run", as_json: bool) -> None:
    from sledge.replay.recording.run_folder import REPORT
    from sledge.replay.report.page import decisions

    page = run.folder / REPORT
    if as_json:
        timeline = [entry.model_dump() for entry in run.timeline]
        commands = [each.model_dump() for each in run.commands]
        parts = {"report": str(page), "timeline": timeline, "commands": commands}
        output.print_json(run.manifest.model_dump() | parts)
        return
    output.print_table(
        ("AT", "SLICE", "OUTCOME"),
        (
            (f"{entry.at:g} s", name, outcome)
            for entry, outcomes in decisions(run.timeline)
            for name, outcome in (outcomes or {"": "no slice's allocation changed"}).items()
        ),
    )
    if run.commands:
        print()
        rows = ((f"{c.started:.1f} s", c.name, c.target, c.ending) for c in run.commands)
        output.print_table(("STARTED", "COMMAND", "TARGET", "OUTCOME"), rows)
    for copied in run.manifest.results:
        for note in copied.notes:
            output.say(f"warning: the results of {copied.slice}: {note}")
    latest = max((entry.late for entry in run.timeline), default=0)
    timing = f"Each decision was in force within {latest:.2f} s of its time."
    print()
    output.print_summary(
        f"{output.SIMULATED if run.manifest.simulated else timing} The report is {page}"
    )
