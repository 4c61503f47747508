"""Store requests, promises, slice statuses, tenants' limits, usage and history in SQLite.

A damaged row affects only what it describes. Its content is never logged.
"""

import fcntl
import json
import logging
import sqlite3
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import AwareDatetime, BaseModel, Json, TypeAdapter, ValidationError

from sledge.control.planning.commitments import Promise
from sledge.errors import LockedError
from sledge.server.storage import usage
from sledge.server.storage.models import Actor, DecisionRecord, Event, SliceRequest, SliceStatus
from sledge.server.storage.sqlite import Database, StorageError
from sledge.testbed import Tenant

EVENTS_KEPT = 2_000
"""Kept for each tenant, so that a busy one cannot push out another's."""
DECISIONS_KEPT = 10_000

_SCHEMA = """
CREATE TABLE IF NOT EXISTS requests (
    name TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    keys TEXT NOT NULL,
    expires_at TEXT,
    withdrawn INTEGER NOT NULL
);
CREATE TABLE IF NOT EXISTS standings (name TEXT PRIMARY KEY, standing TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    tenant TEXT NOT NULL,
    event TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS events_by_tenant ON events (tenant, id);
CREATE TABLE IF NOT EXISTS decisions (id INTEGER PRIMARY KEY AUTOINCREMENT, decision TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS tenants (name TEXT PRIMARY KEY, limits TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS restored (name TEXT PRIMARY KEY)
"""
_MIGRATIONS = [
    """
    ALTER TABLE requests ADD COLUMN starts_at TEXT;
    ALTER TABLE requests ADD COLUMN if_it_fits INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE requests ADD COLUMN id TEXT NOT NULL DEFAULT '';
    UPDATE requests SET id = lower(hex(randomblob(8)))
    """,
    """
    CREATE TABLE IF NOT EXISTS promises (name TEXT PRIMARY KEY, promise TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS ended (id TEXT PRIMARY KEY);
    ALTER TABLE requests ADD COLUMN actor TEXT
    """,
]
_Time = AwareDatetime | None
_Keys = Json[dict[str, Any]]
_REQUEST_ROW = TypeAdapter(
    tuple[str, str, _Keys, _Time, bool, _Time, bool, str, Json[Actor] | None]
)
_LIMITS = TypeAdapter(dict[str, bool | int | float | list[str] | dict[str, float] | None])

Value = TypeVar("Value")
Record = TypeVar("Record", SliceStatus, Promise)
Logged = TypeVar("Logged", Event, DecisionRecord)

log = logging.getLogger(__name__)


@dataclass
class Changes:
    """What to store in one transaction. None stands for a record to delete."""

    requests: dict[SliceRequest, SliceRequest | None] = field(default_factory=dict)
    """By the version that each replaces. A request that has a newer version is left as it is."""
    promises: dict[str, Promise | None] = field(default_factory=dict)
    statuses: dict[str, SliceStatus | None] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    decision: DecisionRecord | None = None
    metered: usage.Usage | None = None


@contextmanager
def serve_lock(folder: Path) -> Iterator[None]:
    """Hold the folder of a requests.db, so that only one process writes to that file."""
    with ExitStack() as opened:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            guard = opened.enter_context((folder / "serve.lock").open("a"))
            fcntl.flock(guard, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockedError(f"{folder} is held by another `serve`. Stop that first") from None
        except OSError as error:
            raise StorageError(f"{folder}: {error.strerror}") from None
        yield


class ServerStore:
    """The contents of requests.db, with all but the history also in memory.

    Those mappings are replaced whole on each change, so a reader needs no lock.
    """

    def __init__(self, folder: Path) -> None:
        self._lock = threading.Lock()
        with ExitStack() as opened:
            opened.enter_context(serve_lock(folder))
            # Only with the lock: an older `serve` that still runs could not use a migrated file.
            self.path = folder / "requests.db"
            self._database = Database(self.path, f"{_SCHEMA};{usage.SCHEMA}", _MIGRATIONS)
            opened.callback(self._database.close)
            self.statuses: Mapping[str, SliceStatus] = self._read(
                "standings", SliceStatus, "status"
            )
            self.promises: Mapping[str, Promise] = self._read("promises", Promise, "promise")
            self.requests: Mapping[str, SliceRequest] = dict(self._read_requests())
            """Oldest first."""
            self.tenants: Mapping[str, Mapping[str, Any]] = dict(self._read_tenants())
            """The last limits of every tenant that the file has ever listed."""
            self.restored = {name for [name] in self._database.rows("SELECT name FROM restored")}
            """The requests from a backup that are yet to be compared with the hosts."""
            self._opened = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def _read(self, table: str, kind: type[Record], what: str) -> dict[str, Record]:
        records = {}
        for name, text in self._database.rows(f"SELECT * FROM {table}"):
            try:
                records[name] = kind.model_validate_json(text)
            except ValidationError:
                self._warn(f"the {what} of {name}", "The next decision replaces it")
        return records

    def _read_requests(self) -> Iterator[tuple[str, SliceRequest]]:
        for row in self._database.rows("SELECT * FROM requests ORDER BY rowid"):
            name, status = row[0], self.statuses.get(row[0])
            try:
                yield name, SliceRequest(*_REQUEST_ROW.validate_python(row))
            except ValidationError:
                if status and status.source == "api":
                    self._warn(f"the request {name}", "Its last decided version is used")
                    yield name, status.as_request(str(row[-2]))
                else:
                    self._warn(f"the request {name}", "It is ignored until it is sent again")

    def _read_tenants(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for name, text in self._database.rows("SELECT name, limits FROM tenants"):
            try:
                yield name, _LIMITS.validate_json(text)
            except ValidationError:
                self._warn(f"the tenant {name}", "It can rent only while the file lists it")
                yield name, {"max_slices": 0}

    def _warn(self, what: str, remedy: str) -> None:
        log.warning("%s: the record of %s is damaged. %s.", self._database.path, what, remedy)

    def remember(self, tenants: Mapping[str, Tenant]) -> None:
        """Keep these tenants' limits, in case they are removed from the file."""
        texts = {name: json.dumps(dict(limits)) for name, limits in tenants.items()}
        with self._database.transaction() as connection:
            connection.executemany("INSERT OR REPLACE INTO tenants VALUES (?, ?)", texts.items())
        self.tenants = {**self.tenants, **{name: json.loads(text) for name, text in texts.items()}}

    def put(self, *requests: SliceRequest) -> None:
        with self._lock:
            with self._database.transaction() as connection:
                for request in requests:
                    _write(connection, request)
                    connection.execute("DELETE FROM restored WHERE name = ?", [request.name])
            self.requests = {**self.requests, **{request.name: request for request in requests}}
            self.restored = self.restored - {request.name for request in requests}

    def commit(self, changes: Changes) -> None:
        with self._lock:
            current = self.requests
            replaced = {
                old.name: new
                for old, new in changes.requests.items()
                if current.get(old.name) is old
            }
            with self._database.transaction() as connection:
                for name, new in replaced.items():
                    if new:
                        _write(connection, new)
                    else:
                        connection.execute("DELETE FROM requests WHERE name = ?", [name])
                        connection.execute(
                            "INSERT OR IGNORE INTO ended VALUES (?)", [current[name].id]
                        )
                _write_records(connection, "promises", changes.promises)
                _write_records(connection, "standings", changes.statuses)
                _write_events(connection, changes.events)
                if changes.decision:
                    _write_decision(connection, changes.decision)
                if changes.metered:
                    usage.write(connection, changes.metered)
            self.promises = _updated(self.promises, changes.promises)
            self.statuses = _updated(self.statuses, changes.statuses)
            self.requests = _updated(current, replaced)

    def open_usage(self) -> usage.Usage:
        with self._database.transaction() as connection:
            return usage.read_open(connection)

    def rented_spans(
        self, tenant: str, service: str, since: float, now: float
    ) -> list[tuple[float, float, float]]:
        with self._database.transaction() as connection:
            return usage.rented_spans(connection, tenant, service, since, now)

    def mark_restored(self) -> None:
        """Note that the hosts may know better than these records, which are from a backup."""
        with self._database.transaction() as connection:
            connection.execute("INSERT OR IGNORE INTO restored SELECT name FROM requests")
            # Callers that follow the events have seen later IDs, and ask only for those after them.
            connection.execute("DELETE FROM sqlite_sequence WHERE name = 'events'")
            connection.execute(
                "INSERT INTO sqlite_sequence VALUES ('events', ?)", [time.time_ns() // 1_000_000]
            )

    def note_compared(self, names: Collection[str]) -> None:
        query = "DELETE FROM restored WHERE name IN (SELECT value FROM json_each(?))"
        with self._lock:
            self._database.rows(query, json.dumps([*names]))
            self.restored = self.restored.difference(names)

    def has_ended(self, id: str) -> bool:
        """Whether a request has ended here, although a host that was out of reach may run it."""
        return bool(self._database.rows("SELECT 1 FROM ended WHERE id = ?", id))

    def forget_ended(self, but: Collection[str]) -> None:
        query = "DELETE FROM ended WHERE id NOT IN (SELECT value FROM json_each(?))"
        self._database.rows(query, json.dumps([*but]))

    def events(self, tenant: str | None, after: int | None, limit: int) -> list[Event]:
        """One tenant's events or all, oldest first: those `after` an ID, or else the latest."""
        whose = "?1 IS NULL" if tenant is None else "tenant = ?1"
        order = "DESC" if after is None else "ASC"
        query = f"SELECT id, event FROM events WHERE {whose} AND id > ?2 ORDER BY id {order}"
        return self._history(Event, query, [tenant, after or 0], limit)

    def decisions(self, limit: int) -> list[DecisionRecord]:
        """The latest decisions, oldest first."""
        return self._history(DecisionRecord, "SELECT * FROM decisions ORDER BY id DESC", [], limit)

    def _history(
        self, kind: type[Logged], query: str, parameters: Sequence[object], limit: int
    ) -> list[Logged]:
        """The query's first `limit` readable rows, in the order of their IDs."""
        with (
            self._database.transaction() as connection,
            closing(connection.execute(query, parameters)) as rows,
        ):
            return sorted(islice(_readable(kind, rows), limit), key=lambda each: each.id)


def _readable(kind: type[Logged], rows: Iterable[tuple[int, str]]) -> Iterator[Logged]:
    for id, text in rows:
        with suppress(ValidationError):
            yield kind.model_validate_json(text).model_copy(update={"id": id})


def _write(connection: sqlite3.Connection, request: SliceRequest) -> None:
    start, end = (each and each.isoformat() for each in (request.starts_at, request.expires_at))
    row = request.name, request.tenant, json.dumps(request.keys), end, request.withdrawn
    # An update keeps the row's number, which is the request's seniority.
    connection.execute(
        "INSERT INTO requests VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9) ON CONFLICT (name) "
        "DO UPDATE SET tenant = ?2, keys = ?3, expires_at = ?4, withdrawn = ?5, starts_at = ?6, "
        "if_it_fits = ?7, id = ?8, actor = ?9",
        (*row, start, request.if_it_fits, request.id, request.by and request.by.model_dump_json()),
    )


def _updated(old: Mapping[str, Value], changes: Mapping[str, Value | None]) -> Mapping[str, Value]:
    new = dict(old) if changes else {}
    for name, value in changes.items():
        if value is None:
            new.pop(name, None)
        else:
            new[name] = value
    return new if changes else old


def _write_records(
    connection: sqlite3.Connection, table: str, records: Mapping[str, BaseModel | None]
) -> None:
    for name, record in records.items():
        if record:
            row = name, record.model_dump_json()
            connection.execute(f"INSERT OR REPLACE INTO {table} VALUES (?, ?)", row)
        else:
            connection.execute(f"DELETE FROM {table} WHERE name = ?", [name])


def _write_events(connection: sqlite3.Connection, events: Sequence[Event]) -> None:
    for event in events:
        row = event.slice.tenant, event.model_dump_json(exclude={"id"})
        connection.execute("INSERT INTO events (tenant, event) VALUES (?, ?)", row)
    for tenant in {event.slice.tenant for event in events}:
        connection.execute(
            "DELETE FROM events WHERE tenant = ?1 AND id <= "
            "(SELECT id FROM events WHERE tenant = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2)",
            (tenant, EVENTS_KEPT),
        )


def _write_decision(connection: sqlite3.Connection, decision: DecisionRecord) -> None:
    text = decision.model_dump_json(exclude={"id"})
    connection.execute("INSERT INTO decisions (decision) VALUES (?)", [text])
    connection.execute(
        "DELETE FROM decisions WHERE id <= last_insert_rowid() - ?", [DECISIONS_KEPT]
    )
