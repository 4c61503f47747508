"""Bearer tokens. Only their hashes are kept."""

import hashlib
import secrets
import time
from dataclasses import dataclass
from typing import Self

from sledge.errors import InputError, suggest
from sledge.hosts.transport.backend import state_dir
from sledge.server.storage.sqlite import Database

_SCHEMA = """
CREATE TABLE IF NOT EXISTS tokens (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    operator INTEGER NOT NULL,
    created_at REAL NOT NULL,
    hash BLOB NOT NULL UNIQUE
)
"""
_LISTED = "SELECT id, tenant, operator, created_at FROM tokens"


@dataclass(frozen=True)
class TokenOwner:
    """The tenant or operator that a token belongs to."""

    id: str
    tenant: str
    operator: bool
    created_at: float

    def sees(self, tenant: str) -> bool:
        return self.operator or tenant == self.tenant


class Tokens:
    """The tokens of one testbed, by its name. Real and dry runs share them.

    Nothing is cached, so a running server obeys at once what another process creates or revokes.
    """

    def __init__(self, testbed: str) -> None:
        self._database = Database(state_dir() / "serve" / testbed / "tokens.db", _SCHEMA)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def create(self, tenant: str, *, operator: bool = False) -> str:
        """Return a new token, `sledge_ID_SECRET`. It cannot be read back later."""
        if not (tenant.strip() and tenant.isprintable() and len(tenant) <= 1024):
            raise InputError("a tenant's name should be one line of text")
        id = secrets.token_hex(4)
        token = f"sledge_{id}_{secrets.token_hex(24)}"
        row = id, tenant, operator, time.time(), _hash(token)
        self._database.rows("INSERT INTO tokens VALUES (?, ?, ?, ?, ?)", *row)
        return token

    def owners(self) -> list[TokenOwner]:
        return self._select("ORDER BY tenant, created_at")

    def owner(self, token: str) -> TokenOwner | None:
        return next(iter(self._select("WHERE hash = ?", _hash(token))), None)

    def revoke(self, id: str) -> TokenOwner:
        known = {owner.id: owner for owner in self.owners()}
        if id not in known:
            # What was typed is not repeated, since it may be a token.
            raise InputError(f"no token has that ID.{suggest('', known)}")
        self._database.rows("DELETE FROM tokens WHERE id = ?", id)
        return known[id]

    def _select(self, clause: str, *parameters: object) -> list[TokenOwner]:
        rows = self._database.rows(f"{_LISTED} {clause}", *parameters)
        return [TokenOwner(id, tenant, bool(operator), at) for id, tenant, operator, at in rows]


def _hash(token: str) -> bytes:
    """A fast hash is enough: a token has 192 random bits, which no dictionary holds."""
    return hashlib.sha256(token.encode(errors="replace")).digest()
