"""The commands with which a tenant logs in to a server, asks for slices and ends them."""

import getpass
import os
import sys
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.options import Json, Url, client, seconds
from sledge.errors import InputError

if TYPE_CHECKING:
    from sledge.client import SliceStatus


def login(
    url: Url,
    ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The lab's certificate authority, as PEM.")
    ] = None,
    forget: Annotated[bool, typer.Option("--forget", help="Remove the kept token.")] = False,
    as_json: Json = False,
) -> None:
    """Keep your token for a server in a private file.

    The token is SLEDGE_TOKEN, or else it is asked for or read from standard input.
    """
    from sledge.client import Client, logins

    url = logins.server_url(url)
    if forget:
        logins.forget(url)
        output.say(f"No token is kept for {url} any more. Only the operator can revoke it.")
        return
    token = logins.checked_token(_read_token())
    named = ca or os.environ.get("SLEDGE_CA") or logins.kept_authority(url)
    kept = logins.Login(token=token, ca=Path(named).expanduser().absolute() if named else None)
    logins.warn_if_exposed(url)
    with closing(Client(url, token, ca=kept.ca, patience=0)) as server:
        me = server.me()
    file = logins.save(url, kept)
    if as_json:
        who = {"url": url, "testbed": me.testbed, "tenant": me.tenant, "file": str(file)}
        output.print_json({"version": 1, "simulated": me.simulated, **who})
    else:
        summary = output.strip_controls(f"Logged in to {me.testbed} as {me.tenant}.")
        output.print_summary(summary, simulated=me.simulated)


def _read_token() -> str:
    if token := os.environ.get("SLEDGE_TOKEN"):
        return token
    if sys.stdin and sys.stdin.isatty():
        return getpass.getpass("Token: ")
    return sys.stdin.buffer.readline(4096).decode(errors="replace") if sys.stdin else ""


def request(
    url: Url,
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="It has `slices`, as a testbed file does.")
    ],
    wait: Annotated[
        bool, typer.Option("--wait", help="Last until the slices run, or their jobs end.")
    ] = False,
    timeout: Annotated[
        str | None, typer.Option(metavar="DURATION", help="With --wait: give up after this long.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Ask a server for the slices in a file. Exit 1 if one has failed."""
    from sledge.client import WaitError
    from sledge.client.request_file import read_requests
    from sledge.client.statuses import is_hopeless, sentence

    if timeout is not None and not wait:
        raise InputError("--timeout needs --wait")
    limit, asked = seconds("--timeout", timeout), read_requests(file)
    with client(url) as server:
        slices = asked.send(server)
        failures = [sentence(each) for each in slices.values() if is_hopeless(each)]
        if wait:
            failures = []
            try:
                with output.progress() as show:
                    slices = server.wait(*slices, timeout=limit, progress=show)
            except WaitError as error:
                slices, failures = dict(error.slices), [str(error)]
    _print(slices, as_json)
    for failure in failures:
        output.say(failure)
    raise typer.Exit(1 if failures else 0)


def end(
    url: Url,
    names: Annotated[list[str], typer.Argument(metavar="SLICE...")],
    as_json: Json = False,
) -> None:
    """End slices that you have asked a server for. Their results stay."""
    with client(url) as server:
        _print(server.end_all(dict.fromkeys(names)), as_json)


def _print(slices: Mapping[str, "SliceStatus"], as_json: bool) -> None:
    """Print the slices as `status` does."""
    from sledge.cli.tables import print_slices
    from sledge.client.statuses import as_status

    status = as_status(slices, any(each.simulated for each in slices.values()))
    for warning in (warning for each in slices.values() for warning in each.warnings or ()):
        output.say(f"warning: {warning}")
    if as_json:
        whole = status.to_dict()
        output.print_json({key: whole[key] for key in ("version", "simulated", "slices")})
        return
    print_slices(status.slices, status.states)
    if status.simulated:
        print(f"\n{output.SIMULATED}")
