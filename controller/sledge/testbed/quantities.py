"""Parses amounts with units, such as "1.5 cores" or "2 GiB"."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s.,]\S*)?", re.ASCII)
_LARGEST = 1e15


@dataclass(frozen=True)
class Measure:
    """A kind of quantity, such as storage, with the units that it may be written in."""

    unit: str
    example: str
    spellings: Mapping[str, float] = field(default_factory=dict)
    """Each unit's size in `unit`. Case matters only for "m". "" allows a bare number."""
    whole: bool = False
    singular: str = ""

    def parse(self, typed: object) -> float:
        """The amount in `unit`. Raises ValueError with the cause."""
        if isinstance(typed, bool) or not isinstance(typed, str | int | float):
            raise ValueError(f"should be an amount such as {self.example}")
        text = " ".join(str(typed).split())
        if re.search(r"\d,\d", text):
            raise ValueError(f'"{text}" has a comma. Write 1.5 or 1500, not 1,5 or 1,500')
        if not (match := _QUANTITY.fullmatch(text)):
            raise ValueError(f'"{text}" is not an amount such as {self.example}')
        number = float(match[1])
        amount = round(number * self._worth(match[2] or "", text), 9) if number or match[2] else 0.0
        if not math.isfinite(amount) or abs(amount) > _LARGEST:
            raise ValueError(f'"{text}" is too large')
        if amount < 0 and self.unit:
            raise ValueError(f'"{text}" is negative')
        if self.whole and not amount.is_integer():
            raise ValueError(f'"{text}" is not a whole number')
        return amount

    def _worth(self, unit: str, text: str) -> float:
        if re.fullmatch("[KMGT]b", unit) and unit.lower() in self.spellings:
            raise ValueError(f'"{text}" could mean bits or bytes. Write {unit.upper()} for bytes')
        spelling = unit if len(unit) == 1 and unit in "mM" else unit.lower()
        if spelling not in self.spellings:
            problem = "has the wrong unit" if unit else "needs a unit"
            raise ValueError(f'"{text}" {problem}. Write an amount such as {self.example}')
        return self.spellings[spelling]

    def show(self, amount: float) -> str:
        unit = self.singular if amount == 1 and self.singular else self.unit
        return f"{round(amount, 2):.12g} {unit}".strip()


def _alike(*spellings: str, worth: float = 1) -> dict[str, float]:
    return dict.fromkeys(spellings, worth)


NUMBER = Measure("", "2.5", _alike(""))
COUNT = Measure("", "3", _alike(""), whole=True)
RESOURCE_BLOCKS = Measure("RB", "24 RB", _alike("", "rb", "rbs", "prb", "prbs"), whole=True)
LINKS = Measure("links", "1 link", _alike("", "link", "links"), whole=True, singular="link")
CORES = Measure(
    "cores",
    "1.5 cores, 500m or 50 GIPS",
    _alike("", "core", "cores", "cpu", "cpus") | _alike("m", "millicores", worth=0.001),
    singular="core",
)
MEGABYTES = Measure(
    "MB",
    "500 MB or 2 GiB",
    _alike("b", "bytes", worth=1e-6)
    | {f"{prefix}b": 1000**power / 1e6 for power, prefix in enumerate("kmgt", 1)}
    | {f"{prefix}ib": 1024**power / 1e6 for power, prefix in enumerate("kmgt", 1)},
)
SECONDS = Measure(
    "s",
    "90s or 2m",
    _alike("ms", worth=0.001)
    | _alike("", "s", "sec", "secs", "second", "seconds")
    | _alike("m", "min", "mins", "minute", "minutes", worth=60)
    | _alike("h", "hour", "hours", worth=3600)
    | _alike("d", "day", "days", worth=86400),
)
BIT_RATE = Measure(
    "bit/s",
    "800 kbit/s or 2 Mbit/s",
    {
        f"{prefix}{bits}": 1000**power
        for power, prefix in enumerate(["", "k", "m", "g"])
        for bits in ("bit", "bit/s", "bps")
    },
)
HERTZ = Measure("Hz", "10 MHz", {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9})
