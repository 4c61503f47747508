"""Find tenants' slices for the commands, on the hosts and in the database of `serve`.

Each unit carries the record of the rentals that it has a share for, so a record goes wherever its
unit goes, and ends with it. Bookings and waiting requests are only in the database.
"""

import json
import logging
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from sledge.control.planning.commitments import Promise
from sledge.errors import InputError
from sledge.hosts import Unit
from sledge.loading.tenant_keys import read_request
from sledge.testbed import Slice, Tenant, Testbed

_STORED = """
SELECT name, id, tenant, keys, starts_at, expires_at, standing
FROM requests LEFT JOIN standings USING (name)
WHERE NOT withdrawn ORDER BY requests.rowid
"""
_FIRST_VERSION_WITH_PROMISES = 3

log = logging.getLogger(__name__)


class Rental(BaseModel):
    """Whose a slice is, and what was asked."""

    model_config = ConfigDict(frozen=True)

    id: str
    """The same for every version of one request, and for no other request."""
    tenant: str
    keys: dict[str, Any]
    start: AwareDatetime | None = None
    end: AwareDatetime | None = None
    priority: int = 0


def rentals_of(units: Iterable[Unit]) -> dict[str, Rental]:
    """The readable records on these units, by the slice's name."""
    found = {}
    for unit in units:
        for name, record in unit.rentals.items():
            try:
                found[name] = Rental.model_validate(record)
            except ValidationError:
                continue
    return dict(sorted(found.items()))


def database_of(state_dir: Path, testbed: str) -> Path:
    return state_dir / "serve" / testbed / "requests.db"


def stored_rentals(
    state_dir: Path, testbed: Testbed, now: float
) -> tuple[dict[str, Rental], dict[str, Promise]]:
    """The current requests that `serve` has stored, oldest first, and its promises."""
    path, rentals, promises = database_of(state_dir, testbed.name), {}, {}
    if not path.exists():
        return {}, {}
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
            if database.execute("PRAGMA user_version").fetchone()[0] < _FIRST_VERSION_WITH_PROMISES:
                return {}, {}
            requests = database.execute(_STORED).fetchall()
            promised = database.execute("SELECT name, promise FROM promises").fetchall()
    except sqlite3.Error as error:
        log.warning("%s: %s. Bookings and waiting requests are left out", path, error)
        return {}, {}
    # `serve` reports and mends damaged rows, so here they are only skipped.
    for name, id, tenant, keys, start, end, status in requests:
        with suppress(ValueError):
            priority = json.loads(status or "{}").get("priority") or 0
            asked = {"keys": json.loads(keys), "start": start, "end": end, "priority": priority}
            rental = Rental.model_validate({"id": id, "tenant": tenant, **asked})
            if not (rental.end and rental.end.timestamp() <= now):
                rentals[name] = rental
    for name, text in promised:
        with suppress(ValueError):
            promises[name] = Promise.model_validate_json(text)
    return rentals, promises


def with_rentals(testbed: Testbed, rentals: Mapping[str, Rental]) -> tuple[Testbed, list[str]]:
    """The testbed with these rentals among its slices, and a warning for each that is left out.

    A host's record is checked as a new request is, so it can ask for no more than its tenant can.
    """
    slices, warnings = {}, []
    for name, rental in rentals.items():
        try:
            if name in testbed.slices:
                raise InputError("the file now has a slice of that name")
            slices[name] = _as_slice(testbed, name, rental)
        except InputError as error:
            warnings.append(f"{name}, a slice of the tenant {rental.tenant}, ends: {error}")
    records = {name: rentals[name].model_dump(mode="json") for name in slices}
    return replace(testbed, slices={**testbed.slices, **slices}, rentals=records), warnings


def _as_slice(testbed: Testbed, name: str, rental: Rental) -> Slice:
    limits = testbed.tenants.get(rental.tenant) or testbed.tenants.get("*") or Tenant()
    # A tenant that has left the file must not gain the priority of unlisted ones.
    limits = limits.model_copy(update={"priority": min(limits.priority, rental.priority)})
    return read_request(testbed, name, rental.tenant, limits, rental.keys, rental.start, rental.end)
