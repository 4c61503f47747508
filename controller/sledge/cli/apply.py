"""The `plan` and `apply` commands, which share their options and their output."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from sledge.cli import output
from sledge.cli.gap import GapReporter, unproven
from sledge.cli.options import DryRun, File, Json, MockState, Visit, controller
from sledge.cli.output import count
from sledge.cli.solve import Solver
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.control import Plan, Policy, SliceResult

Algorithm = Annotated[
    Literal["o-esp", "v-esp", "dc-esp", "coupling-blind"],
    typer.Option(metavar="NAME", help="o-esp (exact), v-esp or dc-esp."),
]
Epsilon = Annotated[float, typer.Option(help="How unlike the nodes that v-esp merges may be.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Take the best admission found by then.")
]
Maximise = Annotated[
    Literal["value", "count"], typer.Option(help="The slices' total value, or their number.")
]
Without = Annotated[
    list[str] | None,
    typer.Option(metavar="NODE", help="Take a node out of service. It need not answer."),
]
Restart = Annotated[
    list[str] | None,
    typer.Option(metavar="SLICE", help="Restart a slice's programs, and all that they serve."),
]
For = Annotated[
    str | None,
    typer.Option(
        "--for", metavar="DURATION", help="Have the hosts stop everything after this long."
    ),
]
Until = Annotated[
    str | None, typer.Option(metavar="TIME", help="Likewise, at a time such as 18:00.")
]
Forever = Annotated[bool, typer.Option("--forever", help="Lift the deadline that those have set.")]


def plan(
    file: File,
    check: Annotated[bool, typer.Option("--check", help="Exit 3 if there are changes.")] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the problem, for `solve`.")
    ] = None,
    algorithm: Algorithm = "o-esp",
    solver: Solver = "native",
    epsilon: Epsilon = 0.1,
    time_limit: TimeLimit = None,
    maximise: Maximise = "value",
    without: Without = None,
    duration: For = None,
    until: Until = None,
    forever: Forever = False,
    restart: Restart = None,
    visit: Visit = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Admit slices and show what apply would change."""
    from sledge.loading.testbed_file import load_testbed

    testbed, end = load_testbed(file), _deadline(duration, until, forever)
    with controller(dry_run, mock_state, visit=visit) as control:
        policy = _policy(
            algorithm, solver, epsilon, time_limit, maximise, without, restart, end, forever
        )
        result = control.plan(testbed, policy)
    if export:
        output.write_file(export, json.dumps(result.problem.to_dict(), indent=1) + "\n")
    _print(result, as_json, applied=False)
    if check and result.changes:
        raise typer.Exit(3)


def apply(
    file: File,
    algorithm: Algorithm = "o-esp",
    solver: Solver = "native",
    epsilon: Epsilon = 0.1,
    time_limit: TimeLimit = None,
    maximise: Maximise = "value",
    without: Without = None,
    duration: For = None,
    until: Until = None,
    forever: Forever = False,
    restart: Restart = None,
    visit: Visit = None,
    forget: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE", help="Stop looking for a node that has left the file."),
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Admit slices and make the hosts carry exactly those."""
    from sledge.loading.testbed_file import load_testbed

    testbed, end = load_testbed(file), _deadline(duration, until, forever)
    with controller(dry_run, mock_state, logged=True, visit=visit) as control:
        policy = _policy(
            algorithm, solver, epsilon, time_limit, maximise, without, restart, end, forever
        )
        result = control.apply(testbed, policy, forget=forget or ())
    _print(result, as_json, applied=True)


def _policy(
    algorithm: Algorithm,
    solver: str,
    epsilon: float,
    time_limit: TimeLimit,
    maximise: str,
    without: Without,
    restart: Restart,
    until: datetime | None,
    forever: bool,
) -> "Policy":
    from sledge.control import Policy

    return Policy(
        algorithm,
        epsilon,
        time_limit,
        maximise == "count",
        frozenset(without or ()),
        restart=frozenset(restart or ()),
        until=until,
        forever=forever,
        progress=GapReporter(limited=time_limit is not None),
        solver=solver,
    )


def _deadline(duration: For, until: Until, forever: bool) -> datetime | None:
    from sledge.testbed import quantities, times

    if [duration is not None, until is not None, forever].count(True) > 1:
        raise InputError("give only one of --for, --until and --forever")
    now = datetime.now(UTC)
    try:
        if duration is None:
            return None if until is None else times.parse_next(until, now)
        if quantities.lacks_unit(duration):
            raise ValueError(f'"{duration}" needs a unit, as in 90m or 2h')
        return times.parse(now + timedelta(seconds=quantities.SECONDS.parse(duration)))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{'--until' if duration is None else '--for'}: {error}") from None


def _print(result: "Plan", as_json: bool, *, applied: bool) -> None:
    from sledge.cli.tables import print_changes, print_slices

    for warning in result.warnings:
        output.say(f"warning: {warning}")
    if applied and (booked := [name for name, each in result.slices.items() if each.booked]):
        output.say(
            f"warning: hosts start nothing by themselves. For {', '.join(booked)} to start as "
            "booked, keep `serve` running, or run `apply` again then"
        )
    if as_json:
        output.print_json(result.to_dict())
        return
    states = {name: _state(each, applied) for name, each in result.slices.items()}
    print_slices(result.slices, states)
    if result.changes and not applied:
        print()
        print_changes(result.changes)
    if result.expires_at:
        print()
        output.print_summary(_ending(result.expires_at), simulated=False)
    print()
    output.print_summary(
        f"{len(result.solution.admitted)} of {count(len(states), 'slice')} admitted, "
        f"worth {result.value:.12g}{unproven(result)}; "
        f"{count(len(result.changes), 'change')} {'made' if applied else 'to make'}.",
        simulated=result.simulated,
    )


def _state(result: "SliceResult", applied: bool) -> str:
    if result.booked or result.done or result.crashed:
        return "booked" if result.booked else "done" if result.done else "crashed"
    if result.admitted:
        return "running" if applied else "admitted"
    return "expired" if result.expired else "evicted" if result.evicted else "rejected"


def _ending(moment: datetime) -> str:
    from sledge.testbed.times import show

    if moment > datetime.now(UTC):
        return f"The hosts stop everything at {show(moment)}."
    return (
        f"The testbed's time ended at {show(moment)}. To run again, give --for, --until or "
        "--forever, and move `end` if the file has it."
    )
