"""The tables of requests.db that hold usage. Nothing is ever deleted from the record."""

import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import NamedTuple

SCHEMA = """
CREATE TABLE IF NOT EXISTS usage (
    name TEXT NOT NULL,
    tenant TEXT NOT NULL,
    service TEXT NOT NULL,
    rented INTEGER NOT NULL,
    amount REAL NOT NULL,
    collateral REAL NOT NULL,
    start REAL NOT NULL,
    end REAL NOT NULL,
    deadline REAL,
    used REAL NOT NULL,
    collateral_used REAL NOT NULL,
    measured REAL NOT NULL
);
CREATE INDEX IF NOT EXISTS usage_by_end ON usage (end);
CREATE INDEX IF NOT EXISTS usage_open ON usage (deadline) WHERE deadline IS NOT NULL;
CREATE TABLE IF NOT EXISTS cpu_counters (
    node TEXT NOT NULL, unit TEXT NOT NULL, uptime REAL NOT NULL, seconds REAL NOT NULL
)
"""


class Holding(NamedTuple):
    """What a slice is granted, and whose it is."""

    name: str
    tenant: str
    service: str
    rented: bool
    """Whether a tenant asked for it. The file's slices are not."""
    amount: float
    collateral: float
    """The cores that admission charges it besides its amount."""


@dataclass
class Period:
    """A time, of about an hour at most while the server runs, in which a slice held the same."""

    holding: Holding
    start: float
    end: float
    deadline: float | None
    """When the hosts will end it, or infinity, as long as the period is open. Then None."""
    used: float = 0
    """In its service's unit times seconds."""
    collateral_used: float = 0
    """In CPU seconds."""
    measured: float = 0
    """The seconds that the two figures of use cover."""


class CpuCounter(NamedTuple):
    """How much of a unit's CPU time is in the record."""

    uptime: float
    seconds: float


Counters = Mapping[tuple[str, str], CpuCounter]
"""By node and unit."""


@dataclass(frozen=True)
class Usage:
    """The periods that have just closed and all the open ones, with the counters behind them."""

    periods: Sequence[Period] = ()
    counters: Counters = field(default_factory=dict)


def read_open(connection: sqlite3.Connection) -> Usage:
    rows = connection.execute("SELECT * FROM usage WHERE deadline IS NOT NULL")
    size = len(Holding._fields)
    periods = [Period(Holding(*row[:size]), *row[size:]) for row in rows]
    counters = connection.execute("SELECT * FROM cpu_counters")
    return Usage(periods, {(node, unit): CpuCounter(*rest) for node, unit, *rest in counters})


def write(connection: sqlite3.Connection, usage: Usage) -> None:
    connection.execute("DELETE FROM usage WHERE deadline IS NOT NULL")
    connection.executemany(
        "INSERT INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        ((*each.holding, *astuple(each)[1:]) for each in usage.periods),
    )
    connection.execute("DELETE FROM cpu_counters")
    connection.executemany(
        "INSERT INTO cpu_counters VALUES (?, ?, ?, ?)",
        ((*unit, *counter) for unit, counter in usage.counters.items()),
    )


def rented_spans(
    connection: sqlite3.Connection, tenant: str, service: str, since: float, now: float
) -> list[tuple[float, float, float]]:
    """The start, end and amount of what a tenant has rented of a service, up to now."""
    query = """
    SELECT start, max(end, coalesce(min(:now, deadline), end)), amount FROM usage
    WHERE (end > :since OR deadline IS NOT NULL)
    AND rented AND tenant = :tenant AND service = :service
    """
    asked = {"tenant": tenant, "service": service, "since": since, "now": now}
    return connection.execute(query, asked).fetchall()
