"""The `solve` command, which solves a problem file and touches no host."""

import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sledge.cli import output
from sledge.cli.options import Json
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.esp import Problem, Progress, Solution

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")
]
Solver = Annotated[
    str, typer.Option(metavar="NAME", help="native, or one that PuLP finds: highs, cbc, gurobi...")
]

_QUIET_SECONDS = 2  # between reports of progress
_NODES_SHOWN = 4


def solve(
    file: Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem, as JSON or YAML.")],
    algorithm: Annotated[
        Literal["o-esp", "v-esp", "dc-esp", "coupling-blind"],
        typer.Option(help="Only o-esp is exact. coupling-blind is a baseline that overloads."),
    ] = "o-esp",
    epsilon: Annotated[
        float, typer.Option(help="v-esp: the cosine distance within which nodes are merged.")
    ] = 0.1,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Settle for the best found by then.")
    ] = None,
    maximise: Annotated[
        Literal["value", "count"], typer.Option(help="Total value, or the number admitted.")
    ] = "value",
    solver: Solver = "native",
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the MILP, as .lp or .mps.")
    ] = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Solve a bare problem. Ctrl-C stops the search and prints the best allocation so far."""
    from sledge import esp
    from sledge.control import load_problem
    from sledge.esp.distributed.workers import workers_at

    problem = load_problem(file)
    if maximise == "count":
        problem = problem.with_unit_values()
    if write:
        _write_model(problem, write)
    with workers_at(scheduler) as workers, _stop_on_interrupt() as stop, output.progress() as say:
        solution = esp.solve(
            problem,
            algorithm,
            epsilon=epsilon,
            time_limit=time_limit,
            stop=stop,
            progress=_reporter(say),
            workers=workers,
            solver=solver,
        )
    if stop.is_set():
        output.say("Interrupted. This is the best allocation found so far.")
    if as_json:
        output.print_json(solution.to_dict())
    else:
        _show(problem, solution)


def _write_model(problem: "Problem", path: Path) -> None:
    from sledge.esp import formulate

    if (suffix := path.suffix.lower()) not in (".lp", ".mps"):
        raise InputError(f"--write: {path} should end in .lp or .mps")
    model = formulate(problem)
    try:
        if suffix == ".lp":
            model.writeLP(str(path))
        else:
            # PuLP's own `with_objsense` puts this section before NAME, which CBC cannot read.
            model.writeMPS(str(path))
            path.write_text(path.read_text().replace("\nROWS\n", "\nOBJSENSE\n MAX\nROWS\n", 1))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    if len(problem.priorities) > 1 or any(request.protected for request in problem.requests):
        output.say(
            f"{path} maximises value. Pins and higher priorities come first, so its constraints "
            "named hold_earlier_objective keep them at their best."
        )


@contextmanager
def _stop_on_interrupt() -> Iterator[Event]:
    """The first Ctrl-C asks the solver to finish. A second one is an ordinary interrupt."""
    stop, before = Event(), signal.getsignal(signal.SIGINT)

    def interrupt(*_: object) -> None:
        stop.set()
        signal.signal(signal.SIGINT, before)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, before)


def _reporter(say: Callable[[str], None]) -> Callable[["Progress"], None]:
    started = last = time.monotonic()

    def report(progress: "Progress") -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= _QUIET_SECONDS:
            last = now
            figures = {"value": progress.value, "bound": progress.bound}
            known = (f"{label} {n:.12g}" for label, n in figures.items() if n is not None)
            say(", ".join([f"{now - started:.0f} s: {progress.stage}", *known]))

    return report


def _show(problem: "Problem", solution: "Solution") -> None:
    def row(name: str, type: str, value: float) -> tuple[str, ...]:
        shares = solution.allocation.get(name)
        state = "rejected" if shares is None else "admitted"
        return name, type, f"{value:.12g}", state, _brief(shares or {})

    output.print_table(
        ("REQUEST", "TYPE", "VALUE", "STATE", "ALLOCATION"),
        (row(request.name, request.type, request.value) for request in problem.requests),
    )
    details, bound = solution.details, solution.bound
    gap = f" of at most {bound:.12g}" if bound is not None and bound > solution.value else ""
    print(
        f"\n{solution.algorithm}: {solution.status}, value {solution.value:.12g}{gap}, "
        f"{len(solution.admitted)} of {len(problem.requests)} admitted, {solution.seconds:.2f} s"
    )
    if "virtual_nodes" in details:
        print(
            f"Nodes: {len(problem.nodes)} real, {details['virtual_nodes']} virtual. The real ones "
            f"dropped {len(details['dropped'])} and added {len(details['added'])} of the requests."
        )
    if details.get("rounds"):
        last = details["residuals"][-1]
        print(
            f"ADMM {'converged' if details['converged'] else 'stopped'} in round "
            f"{details['rounds']}, with residuals {last['primal']:.3g} (primal) and "
            f"{last['dual']:.3g} (dual). Every cluster has accepted this admission."
        )
    for resource, over in details.get("overprovisioning", {}).items():
        ratio = over["worst_ratio"]
        worst = f"{ratio:.2f} times what it has" if ratio else "some and has none"
        print(
            f"{resource} is overdrawn by {over['excess']:.6g} on {over['nodes']} of "
            f"{len(problem.nodes)} nodes. The worst is asked for {worst}."
        )


def _brief(shares: Mapping[str, float]) -> str:
    largest = sorted(shares, key=shares.__getitem__, reverse=True)[:_NODES_SHOWN]
    shown = ", ".join(f"{node} {shares[node]:.6g}" for node in largest)
    return f"{shown} and {len(shares) - len(largest)} more" if len(shares) > len(largest) else shown
