"""The `token create`, `token list` and `token revoke` commands."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from sledge.cli import output
from sledge.cli.options import File, Json

if TYPE_CHECKING:
    from sledge.server.tenancy.tokens import TokenOwner

app = typer.Typer(help="Create, list and revoke the tokens of `serve`.", no_args_is_help=True)


@app.command()
def create(
    file: File,
    tenant: Annotated[str, typer.Argument(metavar="TENANT")],
    operator: Annotated[
        bool, typer.Option("--operator", help="Let it see everything, and end any request.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Print a new bearer token. It cannot be shown again."""
    from sledge.control import load_testbed
    from sledge.server.tenancy.tokens import Tokens
    from sledge.server.tenancy.warnings import tenant_warnings

    testbed = load_testbed(file)
    with Tokens(testbed.name) as tokens:
        token = tokens.create(tenant, operator=operator)
        owner = tokens.owner(token)
    if testbed.tenants and testbed.tenants.keys().isdisjoint([tenant, "*"]) and not operator:
        output.say(f"warning: {tenant} is not among the file's tenants, so it has the defaults")
    for warning in tenant_warnings(testbed, tenant):
        output.say(f"warning: {warning}")
    if as_json and owner:
        output.print_json({"version": 1, "token": token, **_described(owner)})
    else:
        print(token)


@app.command("list")
def list_(file: File, as_json: Json = False) -> None:
    """Show whose tokens there are."""
    from sledge.control import load_testbed
    from sledge.server.tenancy.tokens import Tokens

    with Tokens(load_testbed(file).name) as tokens:
        listed = [_described(owner) for owner in tokens.owners()]
    if as_json:
        output.print_json({"version": 1, "tokens": listed})
    elif listed:
        rows = ([*each.values()] for each in listed)
        output.print_table(("ID", "TENANT", "ROLE", "CREATED"), rows)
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


def _described(owner: "TokenOwner") -> dict[str, str]:
    return {
        "id": owner.id,
        "tenant": owner.tenant,
        "role": "operator" if owner.operator else "tenant",
        "created_at": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(owner.created_at)),
    }
