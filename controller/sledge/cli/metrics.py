"""The `metrics` command."""

import contextlib
import sys
import time
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, address, controller, until_interrupted
from sledge.errors import InputError, SledgeError

if TYPE_CHECKING:
    from sledge.telemetry import Sampler

_WINDOW = 0.5
"""Seconds between the two samples that one figure of utilization needs."""


def metrics(
    file: File,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics until stopped.")
    ] = None,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Print what the slices use as Prometheus text, or serve it."""
    from sledge.control import WatchedFile
    from sledge.telemetry import Sampler

    if listen and as_json:
        raise InputError("--json prints once, so it does not go with --listen")
    where = address(listen) if listen else None
    watched = WatchedFile(file)
    with controller(dry_run, mock_state, quiet=True) as control:
        sampler = Sampler(control, watched.testbed)
        if where:
            _serve(sampler, *where)
        else:
            _print_once(sampler, as_json)


def _print_once(sampler: "Sampler", as_json: bool) -> None:
    from prometheus_client import generate_latest

    from sledge.telemetry import registry_of, samples

    sampler.refresh()
    time.sleep(_WINDOW)
    sampler.refresh()
    snapshot = sampler.snapshot()
    if as_json:
        listed = [
            {"name": each.metric.name, "labels": each.labels, "value": float(each.value)}
            for each in samples(snapshot)
        ]
        output.print_json({"version": 1, "simulated": snapshot.simulated, "samples": listed})
    else:
        sys.stdout.buffer.write(generate_latest(registry_of(lambda: snapshot)))
    for reading in snapshot.readings.values():
        if reading.error:
            output.say(f"warning: {reading.error}")


def _serve(sampler: "Sampler", host: str, port: int) -> None:
    from prometheus_client import start_http_server

    from sledge.telemetry import registry_of

    # Sample before listening, or the first scrape would show every host as down.
    sampler.refresh(timeout=2)
    time.sleep(_WINDOW)
    sampler.refresh(timeout=_WINDOW)
    try:
        server, _ = start_http_server(port, host, registry_of(sampler.snapshot))
    except OSError as error:
        raise SledgeError(f"cannot listen on {host}:{port}: {error.strerror}") from None
    output.say(f"serving http://{host}:{server.server_port}/metrics")
    with sampler, contextlib.suppress(KeyboardInterrupt):
        until_interrupted()
    server.shutdown()
