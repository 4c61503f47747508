"""Printing for all commands. Results go to standard output, and all else to standard error."""

import contextlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from sledge.errors import InputError

SIMULATED = "Simulated: this ran on mock hardware."

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_COLOURS = {
    **dict.fromkeys(("running", "admitted", "ok"), "green"),
    **dict.fromkeys(("rejected", "evicted", "degraded", "pending", "withdrawn"), "yellow"),
    **dict.fromkeys(("down", "unknown", "FAILED"), "red"),
}


def strip_controls(text: str) -> str:
    """Remove control characters, with which a host's log could drive the terminal."""
    return _CONTROLS.sub("", text)


def say(text: str) -> None:
    """Print a message to standard error."""
    with contextlib.suppress(OSError):  # a closed terminal must not stop a rollback
        print(strip_controls(text), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Only the last column wraps, and only on a terminal, so that `grep` sees whole rows."""
    cells = [list(headings), *([strip_controls(cell) for cell in row] for row in rows)]
    if not sys.stdout.isatty():
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        return

    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, no_wrap=heading != headings[-1], overflow="fold")
    for row in cells[1:]:
        table.add_row(*(Text(cell, _COLOURS.get(cell, "")) for cell in row))
    Console().print(table)


@contextlib.contextmanager
def progress(*, logged: bool = True) -> Iterator[Callable[[str], None]]:
    """Give a progress callback: a spinner on a terminal, elsewhere a line a step if `logged`."""
    if not sys.stderr.isatty():
        yield say if logged else lambda _: None
        return

    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as spinner:
        yield lambda doing: spinner.update(Text(doing))


def write_file(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
