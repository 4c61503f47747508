"""The options, the progress bar and the output of `replay` for parameters and sweeps."""

import csv
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from sledge.cli import output
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.replay import Sweep
    from sledge.replay.sweeps.runner import SweepProgress

Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Give a parameter a value. Repeatable."),
]
Swept = Annotated[
    list[str] | None,
    typer.Option(
        "--sweep", metavar="NAME=A,B,C", help="Play it for each value. Several give their product."
    ),
]
Repeat = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Play it N times for each value.")
]


def assigned(option: str, assignments: Sequence[str] | None) -> dict[str, str]:
    """Read the NAME=TEXT of each use of an option."""
    found = {}
    for assignment in assignments or ():
        name, equals, text = assignment.partition("=")
        if not (equals and (name := name.strip())):
            raise InputError(f'{option}: "{assignment}" should start with NAME=')
        if name in found:
            raise InputError(f"{option}: {name} is given twice")
        found[name] = text
    return found


def swept_values(assignments: Sequence[str] | None) -> dict[str, list[str]]:
    """Read each --sweep. Its values are a line of CSV, so that quotes can keep a comma."""
    values = {}
    for name, text in assigned("--sweep", assignments).items():
        advice = (
            "Put a value in double quotes if it has a comma or a line break, or starts with one"
        )
        try:
            [values[name]] = csv.reader([text], skipinitialspace=True, strict=True)
        except csv.Error:
            raise InputError(f"--sweep: the values of {name} cannot be read. {advice}") from None
        if "" in values[name] and '""' not in text:
            raise InputError(f'--sweep: {name} has an empty value. If that is meant, write ""')
    return values


class Callbacks(NamedTuple):
    """What a sweep calls as each run begins, and at each step of a run."""

    on_run: Callable[["SweepProgress"], None]
    progress: Callable[[str], None]


@contextmanager
def progress_bar() -> Iterator[Callbacks]:
    """Show a sweep's progress: as a bar on a terminal, or else as a log."""
    if not sys.stderr.isatty():
        yield Callbacks(_log_run, lambda step: output.say(f"  {step}"))
        return

    from rich import progress
    from rich.console import Console
    from rich.table import Column
    from rich.text import Text

    class _TimeLeft(progress.ProgressColumn):
        def render(self, task: progress.Task) -> Text:
            ends = task.fields["ends"]
            return Text("" if ends is None else f"{_clock(ends - time.monotonic())} left")

    def on_run(now: "SweepProgress") -> None:
        ends = now.seconds_left and time.monotonic() + now.seconds_left
        run = output.strip_controls(now.run)
        bar.update(task, completed=now.done, total=now.total, description=run, ends=ends)

    rest = Column(ratio=1, no_wrap=True)
    words = progress.TextColumn(
        "{task.description}: {task.fields[step]}", markup=False, table_column=rest
    )
    columns = progress.BarColumn(20), progress.MofNCompleteColumn(), _TimeLeft(), words
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, expand=True
    ) as bar:
        task = bar.add_task("checking", total=None, ends=None, step="every value")
        yield Callbacks(on_run, lambda step: bar.update(task, step=step))


def _log_run(now: "SweepProgress") -> None:
    left = "" if now.seconds_left is None else f" ({_clock(now.seconds_left)} left)"
    output.say(f"run {now.done + 1} of {now.total}{left}: {now.run}")


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=max(math.ceil(seconds), 0)))


def print_sweep(sweep: "Sweep", as_json: bool) -> None:
    from sledge.replay.recording.run_folder import REPORT
    from sledge.replay.sweeps.folder import SUMMARY
    from sledge.replay.sweeps.report import table_of_means

    page, summary = sweep.folder / REPORT, sweep.folder / SUMMARY
    if as_json:
        output.print_json(_as_json(sweep) | {"report": str(page), "summary": str(summary)})
        return
    headings, rows = table_of_means(sweep)
    if rows:
        output.print_table([*map(str.upper, headings)], rows)
        print()
    if failed := sum(each.failed_commands for each in sweep.completed):
        output.say(f"warning: {output.count(failed, 'command')} failed. The report says where")
    done = len(sweep.completed)
    rest = "" if done == sweep.planned else " The same `replay` command plays the others."
    output.print_summary(
        f"{done} of {output.count(sweep.planned, 'run')} completed.{rest} "
        f"Their figures are in {summary}, and the report is {page}.",
        simulated=sweep.simulated,
    )


def _as_json(sweep: "Sweep") -> dict[str, object]:
    from sledge.replay.sweeps.summary import means

    runs = [
        {
            "parameters": each.parameters,
            "repetition": each.slot.repetition,
            "folder": str(each.run.folder) if each.run else None,
            "outcome": each.outcome,
            "errors": each.errors,
        }
        for each in sweep.runs
    ]
    return {
        "version": 1,
        "simulated": sweep.simulated,
        "title": sweep.manifest.title,
        "planned": sweep.planned,
        "runs": runs,
        "means": [m._asdict() | {"mean": m.mean, "margin": m.margin} for m in means(sweep)],
    }
