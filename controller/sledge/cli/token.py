"""The `token create`, `token list` and `token revoke` commands."""

import re
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sledge.cli import output
from sledge.cli.options import File, Json
from sledge.errors import InputError, suggest

if TYPE_CHECKING:
    from sledge.server.tenancy.tokens import TokenOwner

_CENTURY = 100 * 365 * 86_400

app = typer.Typer(help="Create, list and revoke the tokens of `serve`.", no_args_is_help=True)


@app.command()
def create(
    file: File,
    tenant: Annotated[str, typer.Argument(metavar="TENANT")],
    operator: Annotated[
        bool, typer.Option("--operator", help="Let it see everything, and end any request.")
    ] = False,
    label: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Whose it is, or what it is for.")
    ] = None,
    expires: Annotated[
        str | None,
        typer.Option(metavar="WHEN", help="A duration such as 90d, its last day, or a time."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print a new bearer token. It cannot be shown again."""
    from sledge.control import load_testbed
    from sledge.server.tenancy.tokens import Tokens
    from sledge.server.tenancy.warnings import tenant_warnings

    testbed = load_testbed(file)
    expires_at = None if expires is None else _expiry(expires)
    with Tokens(testbed.name) as tokens:
        token = tokens.create(tenant, operator=operator, label=label, expires_at=expires_at)
        owner = tokens.owner(token)
    if testbed.tenants and tenant not in testbed.tenants and not operator:
        limits = 'the limits of "*"' if "*" in testbed.tenants else "the defaults"
        hint = suggest(tenant, testbed.tenants.keys() - {"*"})
        output.say(f"warning: {tenant} is not among the file's tenants, so it has {limits}.{hint}")
    for warning in tenant_warnings(testbed, tenant):
        output.say(f"warning: {warning}")
    if as_json and owner:
        output.print_json({"version": 1, "token": token, **_described(owner)})
    else:
        print(token)


@app.command("list")
def list_(file: File, as_json: Json = False) -> None:
    """Show whose tokens there are, when they expire and when they were last used."""
    from sledge.control import load_testbed
    from sledge.server.tenancy.tokens import Tokens

    with Tokens(load_testbed(file).name) as tokens:
        listed = [_described(owner) for owner in tokens.owners()]
    if as_json:
        output.print_json({"version": 1, "tokens": listed})
    elif listed:
        headings = "ID", "TENANT", "ROLE", "CREATED", "EXPIRES", "LAST USED", "LABEL"
        output.print_table(headings, map(_row, listed))
    else:
        print("There are no tokens.")


@app.command()
def revoke(
    file: File,
    id: Annotated[str, typer.Argument(metavar="ID", help="As `token list` shows it.")],
    as_json: Json = False,
) -> None:
    """Make a token useless at once. Its tenant's slices stay."""
    from sledge.control import load_testbed
    from sledge.server.tenancy.tokens import Tokens

    with Tokens(load_testbed(file).name) as tokens:
        owner = tokens.revoke(id)
    if as_json:
        output.print_json({"version": 1, "revoked": _described(owner)})
    else:
        print(f"Revoked {owner.id}, a token of {owner.tenant}.")


def _expiry(typed: str) -> float:
    """The Unix time that --expires names. A date alone means the end of that day."""
    from sledge.testbed import quantities, times

    text, now = typed.strip(), time.time()
    try:
        if re.match(r"\d{4}-\d", text):
            is_date = re.fullmatch(r"[\d-]+", text)
            end = times.parse(f"{text} 24:00" if is_date else text).timestamp()
        elif quantities.lacks_unit(text):
            raise ValueError(f'"{text}" needs a unit, as in 90d or 12h')
        else:
            end = now + quantities.SECONDS.parse(text)
    except ValueError as error:
        raise InputError(f"--expires: {error}") from None
    if not now < end < now + _CENTURY:
        raise InputError(f'--expires: "{text}" should be in the future, and within 100 years')
    return end


def _described(owner: "TokenOwner") -> dict[str, Any]:
    return {
        "id": owner.id,
        "tenant": owner.tenant,
        "role": "operator" if owner.operator else "tenant",
        "created_at": _utc(owner.created_at),
        "expires_at": _utc(owner.expires_at),
        "expired": owner.expired,
        "last_used_at": _utc(owner.last_used_at),
        "label": owner.label,
    }


def _row(token: dict[str, Any]) -> list[str]:
    return [
        *(token[key] for key in ("id", "tenant", "role", "created_at")),
        "expired" if token["expired"] else token["expires_at"] or "never",
        token["last_used_at"] or "-",
        token["label"] or "",
    ]


def _utc(moment: float | None) -> str | None:
    return None if moment is None else time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))
