"""The `serve` command."""

import contextlib
import logging
import sys
from pathlib import Path
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.apply import Algorithm, Epsilon
from sledge.cli.options import DryRun, File, Json, MockState, address, hardware, until_interrupted
from sledge.errors import InputError


def serve(
    file: File,
    listen: Annotated[str, typer.Option(metavar="HOST:PORT")] = "127.0.0.1:9640",
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its key.")] = None,
    private_metrics: Annotated[
        bool, typer.Option("--private-metrics", help="Ask for a token even on loopback.")
    ] = False,
    grace: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a node may be silent.")
    ] = 30,
    algorithm: Algorithm = "o-esp",
    epsilon: Epsilon = 0.1,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="Take the best admission found by then.")
    ] = 5,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Keep the testbed converged, and take tenants' requests."""
    from sledge.control import Policy
    from sledge.server.reconcile.loop import Timing
    from sledge.server.serving import Listener, serving

    for option, seconds in (("--grace", grace), ("--time-limit", time_limit)):
        if not seconds >= 0:
            raise InputError(f"{option}: should be a number of seconds, and is {seconds:g}")
    listener = Listener(*address(listen), tls_cert, tls_key, private_metrics)
    policy, timing = Policy(algorithm, epsilon, time_limit), Timing(grace=grace)
    _log_events()
    with (
        hardware(dry_run, mock_state) as mock,
        serving(file, listener, mock, policy=policy, timing=timing) as url,
        contextlib.suppress(KeyboardInterrupt),
    ):
        if as_json:
            output.print_json({"version": 1, "simulated": dry_run, "url": url})
            sys.stdout.flush()
        output.say(f"serving {url} {output.SIMULATED}" if dry_run else f"serving {url}")
        until_interrupted()
    output.say("Stopped. The slices go on running.")


class _Events(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            output.say(record.getMessage())


def _log_events() -> None:
    log = logging.getLogger("sledge.server")
    log.setLevel(logging.INFO)
    log.addHandler(_Events())
