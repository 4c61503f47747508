"""The `results` command: copy a slice's results from its nodes, or delete them there."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.access import slice_access
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState
from sledge.errors import InputError


def results(
    file: FileOrUrl,
    name: Annotated[str, typer.Argument(metavar="SLICE")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Gets a folder for each node.")
    ] = None,
    delete: Annotated[
        bool, typer.Option("--delete", help="Delete an ended slice's results and logs.")
    ] = False,
    run: Annotated[
        str | None, typer.Option(metavar="ID", help="Copy or delete only this run's. See `runs`.")
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Copy a slice's results, even after it has ended, or delete them."""
    from rich.filesize import decimal

    if delete == (out is not None):
        raise InputError("give either --out DIR to copy the results, or --delete to delete them")
    opened = slice_access(file, dry_run, mock_state)
    if out is None:
        with opened as (access, simulated):
            deleted = access.delete_results(name, run=run)
        if as_json:
            output.print_json(
                {"version": 1, "simulated": simulated, "slice": name, "deleted": deleted}
            )
        else:
            summary = f"Deleted the results of {name} on {', '.join(deleted)}."
            output.print_summary(summary, simulated=simulated)
        return
    with opened as (access, simulated), _progress_bar(name) as progress:
        copies = access.results(name, out, progress=progress, run=run)
    if as_json:
        nodes = {node: asdict(each) | {"folder": str(each.folder)} for node, each in copies.items()}
        output.print_json({"version": 1, "simulated": simulated, "slice": name, "nodes": nodes})
        return
    for each in copies.values():
        for note in each.notes:
            output.say(f"warning: {note}")
        copied = f"{output.count(each.files, 'file')} ({decimal(each.bytes)})"
        output.print_summary(f"Copied {copied} to {each.folder}.", simulated=simulated)


@contextmanager
def _progress_bar(name: str) -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return

    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(name, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
