"""A node's `maintenance`: the times at which it is out of service."""

from typing import Self

from pydantic import Field, model_validator

from sledge.testbed import times
from sledge.testbed.fields import Model, Moment


class Window(Model):
    """One stretch of maintenance."""

    start: Moment = Field(alias="from")
    end: Moment = Field(alias="to")

    @model_validator(mode="after")
    def _ends_after_its_start(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"should have a `to` that is after {times.show(self.start)}")
        return self

    def __str__(self) -> str:
        return f"from {times.show(self.start)} to {times.show(self.end)}"

    def meets(self, start: float, end: float) -> bool:
        """Whether it overlaps a span of Unix time, or covers `start` if the span is empty."""
        first, last = self.start.timestamp(), self.end.timestamp()
        return start < last and (first <= start or first < end)
