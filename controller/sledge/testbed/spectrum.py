"""The `spectrum` key: the frequencies that a lab is licensed to transmit on."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sledge.testbed.fields import Hertz, Model


class FrequencyRange(Model):
    """The frequencies from `low` to `high`, in Hz. A file writes them as `from` and `to`."""

    low: Hertz = Field(alias="from")
    high: Hertz = Field(alias="to")

    @model_validator(mode="after")
    def _ascends(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"is {_show(self.low, self.high)}. Write the lower one as from")
        return self


def _joined(ranges: Sequence[FrequencyRange]) -> tuple[FrequencyRange, ...]:
    """The ranges in order, with those that touch or overlap made one."""
    joined: list[FrequencyRange] = []
    for each in sorted(ranges, key=lambda each: each.low):
        if joined and each.low <= joined[-1].high:
            joined[-1] = joined[-1].model_copy(update={"high": max(each.high, joined[-1].high)})
        else:
            joined.append(each)
    return tuple(joined)


Spectrum = Annotated[
    tuple[FrequencyRange, ...],
    BeforeValidator(
        lambda ranges: [ranges] if isinstance(ranges, dict) else ranges,
        json_schema_input_type=list[FrequencyRange] | FrequencyRange,
    ),
    AfterValidator(_joined),
]


def breach(spectrum: Spectrum | None, centre: float, width: float) -> str | None:
    """How a signal leaves the spectrum, as the end of a sentence. None if it is allowed."""
    low, high = round(centre - width / 2), round(centre + width / 2)
    if spectrum is None or any(round(r.low) <= low and high <= round(r.high) for r in spectrum):
        return None
    allowed = ", ".join(_show(each.low, each.high) for each in spectrum)
    limit = f"only {allowed}" if allowed else "nothing"
    return f"needs {_show(low, high)}, but spectrum allows {limit}"


def _show(low: float, high: float) -> str:
    return f"{low / 1e6:.10g} to {high / 1e6:.10g} MHz"
