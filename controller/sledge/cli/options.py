"""The options that several commands share, and the controller that those options select."""

import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from sledge.cli import output
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.client import Client
    from sledge.control import Controller
    from sledge.control.mock_lab import MockLab

File = Annotated[Path, typer.Argument(metavar="FILE", help="The testbed file.")]
FileOrUrl = Annotated[
    str, typer.Argument(metavar="FILE", help="The testbed file, or a server's URL.")
]
Url = Annotated[str, typer.Argument(metavar="URL", help="The server's URL.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Use mock hardware, and no connection.")]
MockState = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="With --dry-run: keep the mock in DIR between calls."),
]
Visit = Annotated[
    list[str] | None,
    typer.Option(metavar="NODE", help="Log in to a node that only a host's roster names."),
]


def until_interrupted() -> NoReturn:
    while True:
        time.sleep(1)  # a signal delivered to another thread would not end a longer wait


def address(listen: str) -> tuple[str, int]:
    """Parse the HOST:PORT of --listen. An empty host means loopback."""
    host, _, port = listen.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f'--listen: "{listen}" should be HOST:PORT, such as 127.0.0.1:9640')
    return host.strip("[]") or "127.0.0.1", int(port)


def seconds(option: str, typed: str | None) -> float | None:
    """Parse an option's DURATION."""
    from sledge.testbed import quantities

    try:
        return None if typed is None else quantities.SECONDS.parse(typed)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def is_url(place: str) -> bool:
    return bool(re.match(r"\s*https?://", place, re.IGNORECASE))


def client(url: str, **for_files: object) -> "closing[Client]":
    """Open a client that leaves its slices running. `for_files` are options that must be unset."""
    from sledge.client import Client

    for name, value in for_files.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} is for a testbed file, not for a server")
    return closing(Client(url))


@contextmanager
def hardware(dry_run: bool, mock_state: Path | None) -> Iterator["MockLab | None"]:
    """Open the mock lab for --dry-run. Without that flag, yield None, which means real hosts."""
    if mock_state and not dry_run:
        raise InputError("--mock-state needs --dry-run. Without it, real hosts would be changed")
    if not dry_run:
        yield None
        return

    from sledge.control.mock_lab import MockLab

    with MockLab(mock_state) as mock:
        yield mock


@contextmanager
def controller(
    dry_run: bool,
    mock_state: Path | None,
    *,
    logged: bool = False,
    quiet: bool = False,
    visit: list[str] | None = None,
) -> Iterator["Controller"]:
    """Open a controller on the mock or on real hosts, which shows its progress unless `quiet`."""
    from sledge.control import Controller

    try:
        with ExitStack() as stack:
            lab = stack.enter_context(hardware(dry_run, mock_state))
            progress = None if quiet else stack.enter_context(output.progress(logged=logged))
            yield stack.enter_context(Controller(lab, progress=progress, visit=visit or ()))
    except KeyboardInterrupt as interrupt:
        output.say("\n".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
        raise
