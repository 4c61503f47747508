"""Add up the record of usage over a range of time, by tenant and service."""

import math
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from sledge.errors import InputError, Mistake
from sledge.server.storage.sqlite import StorageError
from sledge.services import SERVICES, Service
from sledge.testbed import quantities, times

MOST_STEPS = 100

# An open period has held its grant since it was last stored, as far as its deadline.
_TOTALS = """
WITH periods AS (
    SELECT *,
        min(:end, max(end, coalesce(min(:now, deadline), end))) - max(:start, start) AS held,
        coalesce(max(0, min(:end, end) - max(:start, start)) / (end - start), 0) AS part
    FROM usage
    WHERE (end > :start OR deadline IS NOT NULL) AND start < :end
    AND (:tenant IS NULL OR tenant = :tenant)
)
SELECT tenant, service, CASE WHEN :by_slice THEN name END AS slice,
    total(amount * held), total(used * part), total(amount * measured * part),
    total(collateral * held), total(collateral_used * part)
FROM periods WHERE held > 0 GROUP BY tenant, service, slice ORDER BY tenant, service, slice
"""


class CollateralUse(BaseModel):
    """The CPU that a service needs besides what it gives."""

    granted: float
    used: float | None = Field(default=None, description="Left out if it is a part of `used`.")
    unit: str = "core-hours"


class Use(BaseModel):
    """What was granted of a service, and how much of that was used."""

    granted: float
    used: float | None = Field(default=None, description="Left out where it cannot be measured.")
    unit: str
    unmeasured: float = Field(description="The part of `granted` for which use is not known.")
    collateral: CollateralUse


class ServiceUse(Use):
    """A tenant's use of one service, and if that was asked for, each of its slices' part."""

    slices: dict[str, Use] | None = None


ByTenant = dict[str, dict[str, ServiceUse]]


class UsageRange(BaseModel):
    """The totals of a range of time, by tenant and service."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    start: datetime | None = Field(default=None, alias="from")
    end: datetime = Field(alias="to")
    tenants: ByTenant


class UsageReport(UsageRange):
    """Who was granted what, and used what."""

    version: int = 1
    simulated: bool
    steps: list[UsageRange] | None = None


def hours_of(service: str) -> tuple[str, float]:
    """A service's unit of usage, such as RB-hours, and the amount times seconds in one."""
    unit = SERVICES[service].measure.unit if service in SERVICES else "unit"
    if unit == quantities.MEGABYTES.unit:
        return "GB-hours", 3600 * 1000
    return f"{unit.removesuffix('s')}-hours", 3600


def report(
    database: Path,
    now: datetime,
    *,
    simulated: bool,
    start: datetime | None = None,
    end: datetime | None = None,
    tenant: str | None = None,
    by_slice: bool = False,
    step: float | None = None,
) -> UsageReport:
    """The usage of one tenant or of all, in total and perhaps for each `step` of seconds."""
    end = end or now
    if start and end <= start:
        raise InputError(Mistake(("to",), f"should be after {times.show(start)}"))
    first, last, cuts = start.timestamp() if start else -math.inf, end.timestamp(), []
    if step is not None:
        if not (step > 0 and (last - first) / step <= MOST_STEPS):
            raise InputError(Mistake(("step",), f"needs `from`, and at most {MOST_STEPS} steps"))
        cuts = [first + n * step for n in range(math.ceil((last - first) / step))]

    with _opened(database) as connection:

        def totals(start: float, end: float, by_slice: bool = False) -> ByTenant:
            asked = {"start": start, "end": end, "now": now.timestamp(), "tenant": tenant}
            found: ByTenant = {}
            for is_slice in (False, True)[: 1 + by_slice]:
                rows = connection.execute(_TOTALS, asked | {"by_slice": is_slice})
                for owner, service, name, *sums in rows:
                    use, own = _use(service, *sums), found.setdefault(owner, {})
                    if is_slice:
                        own[service].slices = (own[service].slices or {}) | {name: use}
                    else:
                        own[service] = ServiceUse(**dict(use))
            return found

        steps = [
            UsageRange(start=_moment(begin), end=_moment(finish), tenants=totals(begin, finish))
            for begin, finish in zip(cuts, [*cuts[1:], last], strict=False)
        ]
        tenants = totals(first, last, by_slice)
    return UsageReport(
        simulated=simulated, start=start, end=end, tenants=tenants, steps=steps or None
    )


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection of its own, so that a long query holds up no decision. It sees one state."""
    if not path.exists():
        raise InputError(f"{path}: there is no record of usage. `serve` keeps it, as its own user")
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
            database.execute("BEGIN")
            if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'usage'").fetchone():
                raise InputError(f"{path}: the record of usage begins when `serve` next starts")
            yield database
    except sqlite3.Error as error:
        raise StorageError(f"{path}: {error}") from None


def _use(
    service: str, granted: float, used: float, measured: float, cores: float, cpu: float
) -> Use:
    unit, size = hours_of(service)
    kind = SERVICES.get(service)
    is_cpu = bool(kind and kind.resource == "cores")
    is_measured = is_cpu or bool(kind and type(kind).in_use is not Service.in_use)
    return Use(
        granted=round(granted / size, 4),
        used=round(used / size, 4) if is_measured else None,
        unit=unit,
        unmeasured=round(max(0, granted - measured) / size, 4),
        collateral=CollateralUse(
            granted=round(cores / 3600, 4), used=None if is_cpu else round(cpu / 3600, 4)
        ),
    )


def _moment(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)
