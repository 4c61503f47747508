"""Parse the files in which SCOPE's eNB reports on each UE."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sledge.hosts import Tail

PERIOD_SECONDS = 1
ROWS = "scope/metrics/csv/{}_metrics.csv"
"""One row in each period for a connected UE. Until its IMSI is known, its RNTI names the file."""
MEMBERS = "scope/config/ue_config_power_multiplier_slice_{}.txt"
"""The RNTIs that the scheduler put in a slice number. The rows' own slice_id can be stale."""
WATCHED = (ROWS.format("*"), MEMBERS.format("*"))

_COLUMNS = 36
_TIME, _IMSI, _RNTI, _BUFFER, _DOWNLINK, _UPLINK, _GRANTED = 0, 2, 3, 13, 14, 22, 30
_ROWS = re.compile(ROWS.format(r"\d+"))
_MEMBERS = re.compile(MEMBERS.format(r"(\d)"))
_STALE_SECONDS = 3 * PERIOD_SECONDS


@dataclass(frozen=True)
class UeReport:
    """A connected UE's traffic in the last metrics period."""

    rnti: int
    imsi: str | None
    periods: int
    """The number of rows in the part of its file that was read."""
    queued_bytes: float
    downlink: float
    uplink: float
    """In bytes per second."""
    resource_blocks: float
    """Granted in the mean subframe."""


def connected(tails: Mapping[str, Tail]) -> Iterator[UeReport]:
    for path, tail in tails.items():
        if tail.age <= _STALE_SECONDS and _ROWS.fullmatch(path) and (ue := _report(tail.text)):
            yield ue


def scheduled_numbers(tails: Mapping[str, Tail]) -> dict[int, int]:
    """The slice number of each RNTI."""
    return {
        int(rnti): int(match[1])
        for path, tail in tails.items()
        if (match := _MEMBERS.fullmatch(path))
        for rnti in re.findall(r"^(\d+)::", tail.text, re.MULTILINE)
    }


def _report(text: str) -> UeReport | None:
    lines = (line.split(",") for line in text.rsplit("\n", 3)[-3:])
    rows = [row for row in lines if len(row) == _COLUMNS and row[_TIME].isdigit()]
    if not rows:
        return None
    row = rows[-1]
    # A gap between rows is time spent disconnected, which the row does not cover.
    milliseconds = int(row[_TIME]) - int(rows[0][_TIME])
    if not 0 < milliseconds <= _STALE_SECONDS * 1000:
        milliseconds = PERIOD_SECONDS * 1000
    return UeReport(
        rnti=int(_number(row[_RNTI])),
        imsi=None if row[_IMSI] == row[_RNTI] else row[_IMSI].zfill(15),
        periods=text.count("\n"),
        queued_bytes=_number(row[_BUFFER]),
        downlink=_number(row[_DOWNLINK]) * 1e6 / 8,
        uplink=_number(row[_UPLINK]) * 1e6 / 8,
        resource_blocks=_number(row[_GRANTED]) / milliseconds,
    )


def _number(cell: str) -> float:
    """SCOPE writes inf or nan for a period in which no subframe passed."""
    try:
        number = float(cell)
    except ValueError:
        return 0
    return number if math.isfinite(number) else 0
