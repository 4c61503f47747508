"""Carry each SIM's sequence number from one run of srsepc to the next: `restore`, then `save`.

srsepc writes the numbers back into its database as it exits. That database also holds the SIMs'
keys, so `save` keeps the numbers alone, and no key stays on the host after the cell is gone.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

SUBSCRIBERS = Path("subscribers.csv")
DATABASE = Path("user_db.csv")
KEPT = Path("kept")
COLUMNS, IMSI, SQN = 10, 2, 7


def rows(path: Path) -> list[list[str]]:
    lines = (line.split(",") for line in path.read_text().splitlines() if not line.startswith("#"))
    return [row for row in lines if len(row) == COLUMNS]


def highest_kept() -> dict[str, str]:
    """Each IMSI's highest saved sequence number, over all of the node's cells."""
    # The numbers have equal widths, so sorting them as text puts the highest last.
    lines = sorted(line for path in KEPT.glob("*.sqn") for line in path.read_text().splitlines())
    return {imsi: sqn for imsi, _, sqn in (line.partition(" ") for line in lines)}


def restore() -> None:
    kept, subscribers = highest_kept(), rows(SUBSCRIBERS)
    for row in subscribers:
        row[SQN] = max(row[SQN], kept.get(row[IMSI], ""))
    write(DATABASE, [",".join(row) for row in subscribers])


def save() -> None:
    numbers = highest_kept()
    for row in rows(DATABASE):
        numbers[row[IMSI]] = max(row[SQN].lower(), numbers.get(row[IMSI], ""))
    write(KEPT / f"{Path.cwd().name}.sqn", [f"{imsi} {sqn}" for imsi, sqn in numbers.items()])


def write(path: Path, lines: list[str]) -> None:
    draft = path.with_suffix(".new")
    draft.write_text("".join(f"{line}\n" for line in lines))
    draft.replace(path)


if __name__ == "__main__":
    os.umask(0o077)
    {"restore": restore, "save": save}[sys.argv[1]]()
