"""Open SQLite files with private permissions, durable commits and a schema version."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sledge.errors import SledgeError


class StorageError(SledgeError):
    """The controller's own state could not be read or written."""


class Database:
    """One SQLite connection, which any thread may use."""

    def __init__(self, path: Path, schema: str, migrations: Sequence[str] = ()) -> None:
        """`schema` makes version 1, and each of the `migrations` the next version."""
        self.path = path
        self._lock = threading.Lock()
        with _translating_errors(path):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not path.exists():
                path.touch(mode=0o600)  # SQLite gives its journal the same mode
            self._connection = sqlite3.connect(path, check_same_thread=False)
            # By default, one damaged byte would fail the whole query.
            self._connection.text_factory = lambda raw: raw.decode(errors="replace")
            try:
                self._prepare(schema, migrations)
            except BaseException:
                self._connection.close()
                raise

    def _prepare(self, schema: str, migrations: Sequence[str]) -> None:
        latest = 1 + len(migrations)
        [version] = self._connection.execute("PRAGMA user_version").fetchone()
        if version > latest:
            raise StorageError(
                f"{self.path} has schema version {version}, and this sledge-ctl reads up to "
                f"{latest}. Upgrade sledge-ctl"
            )
        # With FULL, a commit is on the disk before anyone is told of it.
        self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        # History is written far more than it is read, and would only fill the default cache.
        self._connection.execute("PRAGMA cache_size = 32")
        # A table that is only added needs no new version: an older sledge-ctl ignores it.
        steps = ";".join([schema, *migrations[max(version - 1, 0) :]])
        self._connection.executescript(
            f"BEGIN IMMEDIATE; {steps}; PRAGMA user_version = {latest}; COMMIT;"
        )

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, _translating_errors(self.path), self._connection:
            yield self._connection

    def rows(self, query: str, *parameters: object) -> list[Any]:
        with self.transaction() as connection:
            return connection.execute(query, parameters).fetchall()


def snapshot(path: Path, copy: Path) -> None:
    """Copy a database as it is at one moment, while others may write to it, and check the copy."""
    copy.touch(mode=0o600)
    with (
        _translating_errors(path),
        closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as source,
        closing(sqlite3.connect(copy)) as target,
    ):
        source.backup(target)
        _check_integrity(target)


def check(path: Path) -> None:
    """Raise StorageError if a database is damaged."""
    with _translating_errors(path), closing(sqlite3.connect(path)) as connection:
        _check_integrity(connection)


def companions(path: Path) -> list[Path]:
    """The files that SQLite may keep beside a database. The first holds its latest commits."""
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm")]


def _check_integrity(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
        raise sqlite3.DatabaseError("the database is damaged")


@contextmanager
def _translating_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StorageError(f"{path}: {cause}") from None
