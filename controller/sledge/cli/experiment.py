"""The `experiment` command, which reruns the paper's numerical studies."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from sledge.cli import output
from sledge.cli.options import Json
from sledge.cli.solve import Scheduler
from sledge.errors import InputError


def experiment(
    name: Annotated[
        Literal["fig7", "fig8", "fig9", "fig10", "fig11", "all"],
        typer.Argument(metavar="NAME", help="fig7, fig8, fig9, fig10, fig11 or all."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write tables and plots.")],
    seeds: Annotated[int, typer.Option(min=1, help="Random problems for each point.")] = 10,
    seed: Annotated[int, typer.Option(help="The first of the seeds.")] = 1,
    nodes: Annotated[
        list[int] | None, typer.Option(min=1, help="Not the study's own sizes. Repeatable.")
    ] = None,
    requests: Annotated[
        list[int] | None, typer.Option(min=1, help="Not the study's own counts. Repeatable.")
    ] = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    as_printed: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Also run the paper's MILP as printed, and stop it after this much CPU.",
        ),
    ] = None,
) -> None:
    """Rerun one of the paper's numerical studies, to CSV and a plot."""
    from sledge.esp.distributed.workers import workers_at
    from sledge.experiments import STUDIES, sweep
    from sledge.experiments.figures import save

    if as_printed is not None and not as_printed > 0:
        raise InputError(
            f"--as-printed: expected a number of seconds above 0, found {as_printed:g}"
        )
    studies = {
        key: replace(
            study,
            nodes=tuple(sorted(set(nodes or study.nodes))),
            requests=tuple(sorted(set(requests or study.requests))),
        )
        for key, study in STUDIES.items()
        if name in (key, "all")
    }
    for key, study in studies.items():
        if study.x.column != "requests" and len(study.requests) > 1:
            raise InputError(f"--requests: {key} varies {study.x.column}, and takes one count")
    files: list[Path] = []
    results = {}  # Figs. 10 and 11 are two views of the same trials
    with _writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with workers_at(scheduler) as workers:
        for key, study in studies.items():
            if study.trial not in results:
                with _bar(key) as advance:
                    results[study.trial] = sweep(
                        study, range(seed, seed + seeds), workers, advance, as_printed=as_printed
                    )
            with _writing(out):
                files += save(study, results[study.trial], out, key)
    if as_json:
        output.print_json({"files": list(map(str, files))})
    else:
        print(*files, sep="\n")


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None


@contextmanager
def _bar(title: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True)) as progress:
        task = progress.add_task(title)
        yield lambda done, total: progress.update(task, completed=done, total=total)
