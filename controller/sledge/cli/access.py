"""Reach slices' logs, results and containers in one way, on the hosts or through a server."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sledge.cli.options import client, controller, is_url

if TYPE_CHECKING:
    from sledge.client import Client
    from sledge.control import Controller
    from sledge.testbed import Testbed


class _OnHosts:
    """A controller's methods for one testbed, which then take the arguments that a client's do."""

    def __init__(self, control: "Controller", testbed: "Testbed") -> None:
        self.logs = partial(control.logs, testbed)
        self.exec = partial(control.exec, testbed)
        self.follow_logs = partial(control.follow_logs, testbed)
        self.runs = partial(control.runs, testbed)
        self.results = partial(control.results, testbed)
        self.delete_results = partial(control.delete_results, testbed)


@contextmanager
def slice_access(
    place: str, dry_run: bool, mock_state: Path | None, *, quiet: bool = True
) -> Iterator[tuple["Client | _OnHosts", bool]]:
    """Open a testbed file or a server's URL, and tell whether its hardware is the mock."""
    if is_url(place):
        with client(place, dry_run=dry_run, mock_state=mock_state) as server:
            yield server, server.me().simulated
        return

    from sledge.control import load_testbed

    testbed = load_testbed(place)
    with controller(dry_run, mock_state, quiet=quiet) as control:
        yield _OnHosts(control, testbed), dry_run
