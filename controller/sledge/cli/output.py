"""Printing for all commands. Results go to standard output, and all else to standard error."""

import contextlib
import json
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from sledge.errors import InputError

SIMULATED = "Simulated: this ran on mock hardware."

_NARROWEST_WRAP = 24
"""The narrowest that a table's last column is wrapped to, since less is hard to read."""
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_COLOURS = {
    **dict.fromkeys(("running", "admitted", "ok"), "green"),
    **dict.fromkeys(("rejected", "evicted", "degraded", "pending", "withdrawn"), "yellow"),
    **dict.fromkeys(("down", "unknown", "crashed", "FAILED"), "red"),
}


def strip_controls(text: str) -> str:
    """Remove control characters, with which a host's log could drive the terminal."""
    return _CONTROLS.sub("", text)


def count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def say(text: str) -> None:
    """Print a message to standard error."""
    with contextlib.suppress(OSError):  # a closed terminal must not stop a rollback
        print(strip_controls(text), file=sys.stderr, flush=True)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def print_summary(text: str, *, simulated: bool = False) -> None:
    """Print a command's closing sentence. On a terminal it wraps between words."""
    if simulated:
        text = f"{text} {SIMULATED}"
    if sys.stdout.isatty():
        width = shutil.get_terminal_size().columns
        text = textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
    print(text)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print aligned columns. Rows wrap only on a terminal, so that `grep` sees whole rows."""
    cells = [list(headings), *([strip_controls(cell) for cell in row] for row in rows)]
    if sys.stdout.isatty():
        _print_wrapped_table(cells)
        return
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _print_wrapped_table(cells: Sequence[Sequence[str]]) -> None:
    """Wrap the last column between words: beside the others if it has room, else below them."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    console = Console()
    *columns, last_column = zip(*cells, strict=True)
    widths = [max(map(cell_len, column)) + 2 for column in columns]
    longest_word = max(cell_len(word) for cell in last_column for word in cell.split())
    needed = max(longest_word, min(_NARROWEST_WRAP, max(map(cell_len, last_column))))
    beside = sum(widths) + needed <= console.width
    aligned = sum(widths) - 2 <= console.width
    indent = sum(widths) if beside else 4

    for number, row in enumerate(cells):
        *leading, last = (Text(cell, _COLOURS.get(cell, "") if number else "bold") for cell in row)
        for cell, width in zip(leading, widths, strict=True):
            cell.align("left", width if aligned else cell.cell_len + 2)
        wrapped = list(last.wrap(console, console.width - indent)) if last else []
        if beside and wrapped:
            leading.append(wrapped.pop(0))
        for line in (Text().join(leading), *(Text(" " * indent) + each for each in wrapped)):
            line.rstrip()
            console.print(line)


@contextlib.contextmanager
def progress(*, logged: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a progress callback. It drives a spinner on a terminal, or else logs if `logged`."""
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
