"""The `usage` command: show who was granted what, and used what."""

import csv
import re
import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, FileOrUrl, Json, MockState, client, controller, is_url
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.server.usage.totals import UsageReport, Use

_FIGURES = ("granted", "used", "unmeasured", "unit", "collateral_granted", "collateral_used")


def usage(
    file: FileOrUrl,
    first: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="ISO 8601, or 7d for a week ago.")
    ] = None,
    last: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="By default, now.")
    ] = None,
    by_slice: Annotated[bool, typer.Option("--slices", help="Show each slice apart.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Show what `serve` has granted to each tenant, and what was used."""
    from sledge.control.discovery.rentals import database_of
    from sledge.loading.testbed_file import load_testbed
    from sledge.server.usage.totals import report

    if as_csv and as_json:
        raise InputError("give --csv or --json, and not both")
    now = datetime.now(UTC)
    start, end = _time("--from", first, now), _time("--to", last, now)
    if is_url(file):
        with client(file, dry_run=dry_run, mock_state=mock_state) as server:
            found = server.usage(start, end, slices=by_slice)
    else:
        with controller(dry_run, mock_state) as control:
            database = database_of(control.state_dir, load_testbed(file).name)
            found = report(
                database, now, simulated=dry_run, start=start, end=end, by_slice=by_slice
            )

    names = ("tenant", "service", *(["slice"] if by_slice else []))
    if as_json:
        output.print_json(found.model_dump(mode="json", exclude_none=True))
    elif as_csv:
        rows = ([*map(_as_text, own), *_figures(use), found.simulated] for own, use in _rows(found))
        csv.writer(sys.stdout).writerows([(*names, *_FIGURES, "simulated"), *rows])
    else:
        _print_table(names, found)


def _time(option: str, typed: str | None, now: datetime) -> datetime | None:
    from sledge.testbed import quantities, times

    try:
        if typed and re.fullmatch(r"\s*([\d.]+ ?[a-z]+ ?)+", typed):
            return datetime.fromtimestamp(
                max(0, now.timestamp() - quantities.SECONDS.parse(typed)), UTC
            )
        if typed and re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", typed):
            typed = f"{typed.strip()}T00:00"
        return None if typed is None else times.parse(typed)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _rows(found: "UsageReport") -> Iterator[tuple[tuple[str, ...], "Use"]]:
    for tenant, services in found.tenants.items():
        for service, use in services.items():
            if use.slices is None:
                yield (tenant, service), use
            else:
                yield from (((tenant, service, name), each) for name, each in use.slices.items())


def _figures(use: "Use") -> tuple[float | str | None, ...]:
    collateral = use.collateral
    return use.granted, use.used, use.unmeasured, use.unit, collateral.granted, collateral.used


def _as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet reads as a formula, number or date."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    is_value = re.match(rf"[\W\d]|(true|false)$|({months})[a-z]*\W?\d", name, re.IGNORECASE)
    return f"'{name}" if is_value else name


def _print_table(names: tuple[str, ...], found: "UsageReport") -> None:
    def shown(figure: float | str | None) -> str:
        return f"{figure:.2f}" if isinstance(figure, float) else figure or "-"

    if found.tenants:
        headings = [each.upper().replace("_", " ") for each in (*names, *_FIGURES)]
        output.print_table(
            headings, ([*own, *map(shown, _figures(use))] for own, use in _rows(found))
        )
        output.print_summary("Collateral is in core-hours.", simulated=found.simulated)
    else:
        output.print_summary("Nothing was granted in that time.", simulated=found.simulated)
