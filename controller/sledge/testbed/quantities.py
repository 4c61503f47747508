"""Parses amounts with units, such as "1.5 cores" or "2 GiB"."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from numbers import Real

_QUANTITY = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?) ?([^\d .,][^\d ]*)?", re.ASCII
)
_PART = r"([0-9]+(?:\.[0-9]+)?) ?([A-Za-z]+)"
_CLOCK_TIME = re.compile(r"(\d+):([0-5]\d):([0-5]\d)", re.ASCII)
_SLURM_TIME = re.compile(r"(\d+)-(\d\d?)(?::([0-5]\d))?(?::([0-5]\d))?", re.ASCII)
"""Days, hours, and perhaps minutes and seconds, as in 1-12:00:00."""
_ISO_DURATION = re.compile(
    "P(?:{0}W)?(?:{0}D)?(?:T(?=.)(?:{0}H)?(?:{0}M)?(?:{0}S)?)?".format(r"([0-9]+(?:\.[0-9]+)?)"),
    re.IGNORECASE,
)
"""ISO 8601's, as in PT1H30M. Months and years have no fixed length, so they are left out."""
_SPANS = ((_CLOCK_TIME, "hms"), (_SLURM_TIME, "dhms"), (_ISO_DURATION, "wdhms"))
"""Other tools' ways to write a length of time, with the unit of each group."""
_LARGEST = 1e15


@dataclass(frozen=True)
class Measure:
    """A kind of quantity, such as storage, with the units that it may be written in."""

    unit: str
    example: str
    spellings: Mapping[str, float] = field(default_factory=dict)
    """Each unit's size in `unit`. Case matters only for "M". "" allows a bare number."""
    whole: bool = False
    singular: str = ""
    compound: bool = False
    """Whether an amount may have several parts that add up, as 1h30m has."""
    bare_from: float = math.inf
    """A bare number of at least this size is read as `unit`, since no other could be meant."""

    def parse(self, typed: object) -> float:
        """The amount in `unit`, from text or any real number. Raises ValueError with the cause."""
        if isinstance(typed, bool) or not isinstance(typed, str | Real | Decimal | timedelta):
            raise ValueError(f"should be an amount such as {self.example}")
        text = _as_text(typed)
        if re.search(r"\d,\d", text):
            raise ValueError(f'"{text}" has a comma. Write 1.5 or 1500, not 1,5 or 1,500')
        amount = round(sum(self._value(*part, text) for part in self._parts(text)), 9)
        if not math.isfinite(amount) or abs(amount) > _LARGEST:
            raise ValueError(f'"{text}" is too large')
        if amount < 0 and self.unit:
            raise ValueError(f'"{text}" is negative')
        if self.whole and not amount.is_integer():
            raise ValueError(f'"{text}" is not a whole number')
        return amount

    def _parts(self, text: str) -> list[tuple[str, str]]:
        """The numbers in `text`, each with its unit."""
        for pattern, units in _SPANS if self.compound else ():
            if (span := pattern.fullmatch(text)) and any(span.groups()):
                return [part for part in zip(span.groups(), units, strict=True) if part[0]]
        if single := _QUANTITY.fullmatch(text):
            return [(single[1], single[2] or "")]
        if self.compound and re.fullmatch(f"(?:{_PART} ?)+", text):
            return re.findall(_PART, text)
        problem = f'"{text}" is not an amount such as {self.example}'
        if self.compound and (two := re.fullmatch(r"([0-9]+):([0-5][0-9])", text)):
            problem += f". Write {two[1]}h{two[2]}m or {two[1]}m{two[2]}s, whichever you mean"
        raise ValueError(problem)

    def _value(self, digits: str, unit: str, text: str) -> float:
        number = float(digits)
        if not unit and (number == 0 or number >= self.bare_from):
            return abs(number)
        if re.fullmatch("[KMGT]b", unit) and unit.lower() in self.spellings:
            raise ValueError(f'"{text}" could mean bits or bytes. Write {unit.upper()} for bytes')
        spelling = unit if unit == "M" else unit.lower()
        if spelling not in self.spellings or re.search("B/s", unit):
            problem = "has the wrong unit" if unit else "needs a unit"
            raise ValueError(f'"{text}" {problem}. Write an amount such as {self.example}')
        return number * self.spellings[spelling]

    def show(self, amount: float) -> str:
        unit = self.singular if amount == 1 and self.singular else self.unit
        return f"{round(amount, 2):.12g} {unit}".strip()


def lacks_unit(typed: object) -> bool:
    """Whether an amount is a bare number, such as a `duration` of 2, which is read as seconds."""
    match = _QUANTITY.fullmatch(_as_text(typed))
    return bool(match and not match[2])


def _as_text(typed: object) -> str:
    """Plain text for an amount, without the typography that a paste from a document brings."""
    if isinstance(typed, timedelta):
        return f"{typed.total_seconds()} s"
    text = str(float(typed) if isinstance(typed, Fraction) else typed)
    text = re.sub(r"(?<=\d)_(?=\d{3})", "", text).replace("\N{MINUS SIGN}", "-")
    return " ".join(text.split())


def _alike(*spellings: str, worth: float = 1) -> dict[str, float]:
    return dict.fromkeys(spellings, worth)


NUMBER = Measure("", "2.5", _alike(""))
COUNT = Measure("", "3", _alike(""), whole=True)
RESOURCE_BLOCKS = Measure("RB", "24 RB", _alike("", "rb", "rbs", "prb", "prbs"), whole=True)
LINKS = Measure("links", "1 link", _alike("", "link", "links"), whole=True, singular="link")
CORES = Measure(
    "cores",
    "1.5 cores, 500m or 50 GIPS",
    _alike("", "core", "cores", "cpu", "cpus", "vcpu", "vcpus")
    | _alike("m", "millicores", worth=0.001),
    singular="core",
)
MEGABYTES = Measure(
    "MB",
    "500 MB or 2 GiB",
    _alike("b", "bytes", worth=1e-6)
    | {f"{prefix}b": 1000**power / 1e6 for power, prefix in enumerate("kmgt", 1)}
    | {
        f"{prefix}{binary}": 1024**power / 1e6
        for power, prefix in enumerate("kmgt", 1)
        for binary in ("ib", "i", "")  # Docker, Slurm and nginx all read 2G as 2 GiB
    }
    | {"M": 1024**2 / 1e6},
)
SECONDS = Measure(
    "s",
    "90s or 2m",
    _alike("ms", worth=0.001)
    | _alike("", "s", "sec", "secs", "second", "seconds")
    | _alike("m", "min", "mins", "minute", "minutes", worth=60)
    | _alike("h", "hr", "hrs", "hour", "hours", worth=3600)
    | _alike("d", "day", "days", worth=86400)
    | _alike("w", "week", "weeks", worth=7 * 86400),
    compound=True,
)
BIT_RATE = Measure(
    "bit/s",
    "800 kbit/s or 2 Mbit/s",
    {
        f"{prefix}{bits}": 1000**power
        for power, prefix in enumerate(["", "k", "m", "g"])
        for bits in ("bit", "bit/s", "bits/s", "bits/sec", "b/s", "bps")
    }
    | {"k": 1e3, "M": 1e6},
    bare_from=1e5,
)
HERTZ = Measure(
    "Hz",
    "10 MHz",
    {
        f"{prefix}{hertz}": 1000**power
        for power, prefix in enumerate(["", "k", "m", "g"])
        for hertz in ("hz", "sps", "s/s")
    }
    | {"k": 1e3, "M": 1e6, "g": 1e9},
    bare_from=1e5,
)
DECIBELS = Measure("dB", "20 dB", _alike("", "db"))
FRACTION = Measure("", "0.75 or 75%", {"": 1, "%": 0.01})
