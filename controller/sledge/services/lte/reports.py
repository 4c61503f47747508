"""Parse the files in which SCOPE's eNB reports on each UE."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from sledge.hosts import Tail
from sledge.services.cellular.clock import radio_clock

PERIOD_SECONDS = 1
ROWS = "scope/metrics/csv/{}_metrics.csv"
"""A connected UE's file, with a row for each period. It is named by its IMSI, or else its RNTI."""
MEMBERS = "scope/config/ue_config_power_multiplier_slice_{}.txt"
"""The RNTIs that the scheduler put in a slice number. The rows' own slice_id can be stale."""
WATCHED = (ROWS.format("*"), MEMBERS.format("*"), "log")

_COLUMNS = 36
_TIME, _IMSI, _RNTI, _SLICE, _BUFFER, _DOWNLINK, _UPLINK, _GRANTED = 0, 2, 3, 6, 13, 14, 22, 30
_ROWS = re.compile(ROWS.format(r"\d+"))
_MEMBERS = re.compile(MEMBERS.format(r"(\d)"))
_STALE_SECONDS = 3 * PERIOD_SECONDS


@dataclass(frozen=True)
class UeReport:
    """A connected UE's traffic in the last metrics period."""

    rnti: int
    imsi: str | None
    first_number: int
    """Its slice number when it attached. Every scheduler but round robin goes on using this."""
    periods: int
    """The number of rows in the part of its file that was read."""
    queued_bytes: float
    downlink: float
    uplink: float
    """Both directions are in bytes per second, of radio time if the cell has a sample broker."""
    resource_blocks: float
    """The mean number of RBs that it was granted in a subframe."""


def connected(tails: Mapping[str, Tail]) -> Iterator[UeReport]:
    clock = radio_clock(tails)
    for path, tail in tails.items():
        fresh = tail.age <= _STALE_SECONDS and _ROWS.fullmatch(path)
        if fresh and (ue := _report(tail.text, clock)):
            yield ue


def scheduled_numbers(tails: Mapping[str, Tail]) -> dict[int, int]:
    """The slice number of each RNTI."""
    return {
        int(rnti): int(match[1])
        for path, tail in tails.items()
        if (match := _MEMBERS.fullmatch(path))
        for rnti in re.findall(r"^(\d+)::", tail.text, re.MULTILINE)
    }


def _report(text: str, clock: Sequence[tuple[int, float]]) -> UeReport | None:
    lines = (line.split(",") for line in text.rsplit("\n", 5)[-5:])
    rows = [row for row in lines if len(row) == _COLUMNS and row[_TIME].isdigit()]
    if not rows:
        return None
    # A UE that attaches again shares its file with its old connection, until that times out.
    rnti = max(_number(row[_RNTI]) for row in rows)
    rows = [row for row in rows if _number(row[_RNTI]) == rnti][-2:]
    row, end = rows[-1], int(rows[-1][_TIME])
    # A gap between rows is time spent disconnected, which the row does not cover.
    milliseconds = end - int(rows[0][_TIME])
    if not 0 < milliseconds <= _STALE_SECONDS * 1000:
        milliseconds = PERIOD_SECONDS * 1000
    subframes: float = milliseconds
    if clock:
        passed = _radio_seconds(clock, end) - _radio_seconds(clock, end - milliseconds)
        subframes = max(passed * 1000, 1)
    bytes_per_megabit = 1e6 / 8 * (milliseconds / subframes)
    return UeReport(
        rnti=int(rnti),
        imsi=None if row[_IMSI] == row[_RNTI] else row[_IMSI].zfill(15),
        first_number=int(_number(row[_SLICE])),
        periods=text.count("\n"),
        queued_bytes=_number(row[_BUFFER]),
        downlink=_number(row[_DOWNLINK]) * bytes_per_megabit,
        uplink=_number(row[_UPLINK]) * bytes_per_megabit,
        resource_blocks=_number(row[_GRANTED]) / subframes,
    )


def _radio_seconds(clock: Sequence[tuple[int, float]], milliseconds: int) -> float:
    """The radio time at a Unix time, interpolated between the clock's lines."""
    index = bisect_left(clock, (milliseconds, 0))
    if index in (0, len(clock)):
        return clock[max(index - 1, 0)][1]
    (before, low), (after, high) = clock[index - 1 : index + 1]
    return low + (high - low) * (milliseconds - before) / (after - before)


def _number(cell: str) -> float:
    """Read a number, or 0 for the inf or nan that SCOPE writes if a period had no subframe."""
    try:
        number = float(cell)
    except ValueError:
        return 0
    return number if math.isfinite(number) else 0
