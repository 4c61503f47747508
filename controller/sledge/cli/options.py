"""The options that several commands share, and the controller that those options select."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from sledge.cli import output
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.control import Controller
    from sledge.control.mock_lab import MockLab
    from sledge.testbed import Testbed

File = Annotated[Path, typer.Argument(metavar="FILE", help="The testbed file.")]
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


@contextmanager
def hardware(dry_run: bool, mock_state: Path | None) -> Iterator["MockLab | None"]:
    """Open the mock lab for --dry-run. Without that flag, give None, which means real hosts."""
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
    asking: "Testbed | None" = None,
) -> Iterator["Controller"]:
    """`asking` is a testbed whose every node the command will ask. Those logins begin at once."""
    from sledge.hosts import Lab, RealLab
    from sledge.loading.endpoints import endpoint_of

    try:
        with ExitStack() as stack:
            lab: Lab | None = stack.enter_context(hardware(dry_run, mock_state))
            if asking and not lab:
                lab = real = stack.enter_context(closing(RealLab()))
                real.log_in_early(endpoint_of(asking, node) for node in asking.nodes.values())

            from sledge.control import Controller

            progress = None if quiet else stack.enter_context(output.progress(logged=logged))
            yield stack.enter_context(Controller(lab, progress=progress, visit=visit or ()))
    except KeyboardInterrupt as interrupt:
        output.say("\n".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
        raise
