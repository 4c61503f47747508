"""The `tenants` section: what each tenant may ask of `serve`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, get_args

from pydantic import Field, create_model, field_validator

from sledge.testbed.fields import (
    ANY_CASE,
    COMMA_SEPARATED,
    ONE_OR_MANY,
    Count,
    FromTenantList,
    Megabytes,
    Model,
    Number,
    OwnProgram,
    Priority,
    Seconds,
    matching,
    refers_to,
)

_Service = Annotated[str, refers_to("service"), ANY_CASE]
_Pattern = Annotated[str, matching(r"[\w.:/@*?-]+", "a name, in which * stands for any text")]
_Period = Annotated[Seconds, Field(ge=60)]


class Tenant(Model):
    """A tenant's limits. A tenant that the file does not list has these defaults."""

    services: Annotated[tuple[_Service, ...], COMMA_SEPARATED] | None = None
    """The services that it may ask for. None allows every service."""
    priority: Priority = 0
    """The priority of all of its slices."""
    max_value: Annotated[Number, Field(gt=0)] = 100
    max_slices: Count = 250
    max_demand: Mapping[str, float] = {}
    """The most that it may ask of each service, summed over its requests and all clusters."""
    max_memory: Megabytes | None = None
    """The most that its slices may reserve together."""
    max_storage: Megabytes | None = None
    """The most that its slices may reserve together, with the results that it keeps."""
    max_duration: Annotated[Seconds, Field(gt=0)] | None = None
    budget: Mapping[str, float] = {}
    """The most hours of each service in any `period`, such as core-hours or GB-hours."""
    max_advance: Seconds = 0
    """How far ahead it may book. With 0, it cannot."""
    max_rate: Annotated[Number, Field(gt=0)] = 25
    """The most calls that it may make to the API in a second."""
    non_preemptible: bool = False

    def granted(self, key: str) -> tuple[str, ...]:
        return getattr(self, key, ())


def tenant_model(kinds: Mapping[str, type[Model]]) -> type[Tenant]:
    """A subclass of Tenant with each service's unit of demand and `FromTenantList` lists."""
    amounts: dict[str, Any] = {
        service: (get_args(kind.model_fields["demand"].annotation)[1], None)
        for service, kind in kinds.items()
    }
    grants: dict[str, Any] = {
        grant.key: (Annotated[tuple[_entry(grant), ...], ONE_OR_MANY], ())  # type: ignore[misc]
        for grant in _grants(kinds)
    }
    demand = create_model("Demand", __base__=Model, **amounts)
    hours: dict[str, Any] = dict.fromkeys(kinds, (Annotated[Number, Field(ge=0)], None))
    budget = create_model("Budget", __base__=Model, period=(_Period, ...), **hours)
    as_mapping = field_validator("max_demand", "budget")(
        lambda limits: limits.model_dump(exclude_none=True)
    )
    return create_model(
        "Tenant",
        __base__=Tenant,
        __validators__={"as_mapping": as_mapping},
        max_demand=(demand, {}),
        budget=(budget, {}),
        **grants,
    )


def _entry(grant: FromTenantList | OwnProgram) -> Any:
    return _Pattern if isinstance(grant, OwnProgram) else Annotated[str, refers_to(grant.kind)]


def _grants(kinds: Mapping[str, type[Model]]) -> Iterator[FromTenantList | OwnProgram]:
    for kind in kinds.values():
        for field in kind.model_fields.values():
            yield from (m for m in field.metadata if isinstance(m, FromTenantList | OwnProgram))
