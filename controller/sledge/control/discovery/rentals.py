"""Read tenants' slices back from the hosts, for commands that run while `serve` does not.

Each unit carries the record of the rentals that it has a share for, so a record goes wherever its
unit goes, and ends with it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from sledge.errors import InputError
from sledge.hosts import Unit
from sledge.loading.tenant_keys import read_request
from sledge.testbed import Slice, Tenant, Testbed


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
    return found


def with_rentals(testbed: Testbed, rentals: Mapping[str, Rental]) -> tuple[Testbed, list[str]]:
    """The testbed with these rentals among its slices, and a warning for each that is left out.

    A host's record is checked as a new request is, so it can ask for no more than its tenant can.
    """
    slices, warnings = {}, []
    for name, rental in sorted(rentals.items()):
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
    keys = {**rental.keys, "start": rental.start, "end": rental.end}
    return read_request(testbed, name, rental.tenant, limits, keys)
