"""The JSON bodies of the routes that check requests and give samples."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from sledge.server.api.schemas import ApiResponse

Keys = dict[str, Any]


class Check(BaseModel):
    """Requests to check together, on top of the caller's others."""

    model_config = ConfigDict(extra="forbid")

    slices: dict[str, Keys] = Field(default={}, description="Each with the keys of a PUT.")
    assuming: dict[str, Keys | None] = Field(
        default={}, description="Requests to count as made already, or with null as ended."
    )


class Allowed(BaseModel):
    """A request as the server has understood it."""

    value: float
    demand: dict[str, float] = Field(description="By cluster, in the service's unit.")


class Checked(ApiResponse):
    """The requests are within the caller's limits. That does not say that they would fit."""

    slices: dict[str, Allowed]
    now: datetime = Field(description="The server's time.")


class SampleValue(BaseModel):
    """One value of a metric."""

    metric: str
    labels: dict[str, str]
    value: float


class Samples(ApiResponse):
    """The latest round of samples of the caller's slices."""

    round: float = Field(description="The same in two answers that have the same round.")
    age: float = Field(description="How many seconds ago the round began.")
    samples: list[SampleValue]
    virtual_radios: list[str] = Field(description="The testbed's radios that are not USRPs.")
