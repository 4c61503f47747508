"""Bearer tokens. Only their hashes are kept."""

import hashlib
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from sledge.errors import InputError, suggest
from sledge.hosts.transport.backend import state_dir
from sledge.server.storage.models import Actor
from sledge.server.storage.sqlite import Database, StorageError

_SCHEMA = """
CREATE TABLE IF NOT EXISTS tokens (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    operator INTEGER NOT NULL,
    created_at REAL NOT NULL,
    hash BLOB NOT NULL UNIQUE
)
"""
# A new version, so that an older sledge-ctl refuses the file rather than accept expired tokens.
# It adds a table and no columns, so `serve` and `token` may both run it at the same moment.
_MIGRATIONS = [
    """
    CREATE TABLE IF NOT EXISTS details (
        id TEXT PRIMARY KEY,
        label TEXT,
        expires_at REAL,
        last_used_at REAL
    )
    """
]
_LISTED = """
SELECT id, tenant, operator, created_at, label, expires_at, last_used_at
FROM tokens LEFT JOIN details USING (id)
"""
_USED = """
INSERT INTO details (id, last_used_at) VALUES (?1, ?2)
ON CONFLICT (id) DO UPDATE SET last_used_at = ?2
"""
_USE_SECONDS = 60
"""A token's last use is stored at most this often, so that calls do not wait for the disk."""


@dataclass(frozen=True)
class TokenOwner:
    """The tenant or operator that a token belongs to. Times are in Unix time."""

    id: str
    tenant: str
    operator: bool
    created_at: float
    label: str | None = None
    expires_at: float | None = None
    last_used_at: float | None = None

    @property
    def expired(self) -> bool:
        return self.expires_at is not None and self.expires_at <= time.time()

    @property
    def actor(self) -> Actor:
        role: Literal["operator", "tenant"] = "operator" if self.operator else "tenant"
        return Actor(name=self.tenant, role=role, token=self.id, label=self.label)

    def sees(self, tenant: str) -> bool:
        return self.operator or tenant == self.tenant


def tokens_file(testbed: str) -> Path:
    return state_dir() / "serve" / testbed / "tokens.db"


class Tokens:
    """The tokens of one testbed, by its name. Real and dry runs share them.

    Nothing is cached, so a running server obeys at once what another process creates or revokes.
    """

    def __init__(self, testbed: str, file: Path | None = None) -> None:
        """`file` is a copy to open in place of the testbed's own."""
        self._database = Database(file or tokens_file(testbed), _SCHEMA, _MIGRATIONS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def create(
        self,
        tenant: str,
        *,
        operator: bool = False,
        label: str | None = None,
        expires_at: float | None = None,
    ) -> str:
        """Return a new token, `sledge_ID_SECRET`. It cannot be read back later."""
        for what, text in (("a tenant's name", tenant), ("a label", label)):
            if text is not None and not (text.strip() and text.isprintable() and len(text) <= 1024):
                raise InputError(f"{what} should be one line of text")
        id = secrets.token_hex(4)
        token = f"sledge_{id}_{secrets.token_hex(24)}"
        row = id, tenant, operator, time.time(), _hash(token)
        with self._database.transaction() as database:
            database.execute("INSERT INTO tokens VALUES (?, ?, ?, ?, ?)", row)
            database.execute("INSERT INTO details VALUES (?, ?, ?, NULL)", (id, label, expires_at))
        return token

    def owners(self) -> list[TokenOwner]:
        return self._select("ORDER BY tenant, created_at")

    def owner(self, token: str) -> TokenOwner | None:
        """Whose a token is, even if it has expired."""
        return next(iter(self._select("WHERE hash = ?", _hash(token))), None)

    def note_use(self, owner: TokenOwner) -> None:
        """Store the time of a call. A full disk loses that time, and locks no one out."""
        if abs((now := time.time()) - (owner.last_used_at or 0)) >= _USE_SECONDS:
            with suppress(StorageError):
                self._database.rows(_USED, owner.id, now)

    def revoke(self, id: str) -> TokenOwner:
        known = {owner.id: owner for owner in self.owners()}
        if id not in known:
            # What was typed is not repeated, since it may be a token.
            raise InputError(f"no token has that ID.{suggest('', known)}")
        with self._database.transaction() as database:
            database.execute("DELETE FROM tokens WHERE id = ?", [id])
            database.execute("DELETE FROM details WHERE id = ?", [id])
        return known[id]

    def _select(self, clause: str, *parameters: object) -> list[TokenOwner]:
        rows = self._database.rows(f"{_LISTED} {clause}", *parameters)
        return [TokenOwner(id, name, bool(operator), *rest) for id, name, operator, *rest in rows]


def _hash(token: str) -> bytes:
    """A fast hash is enough: a token has 192 random bits, which no dictionary holds."""
    return hashlib.sha256(token.encode(errors="replace")).digest()
