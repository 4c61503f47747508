"""Read the sample broker's files: a virtual cell's radio time, and which programs have stalled."""

import re
from collections.abc import Iterator, Mapping, Sequence

from sledge.hosts import Finding, Observed, Tail

CLOCK = "../{}/clock"
HEARD = "../{}/heard/{}"
"""The files of a sample broker, as its cell's other units reach them. See programs/broker.py."""

HUNG_SECONDS = 30


def broker_file(tails: Mapping[str, Tail], name: str) -> Tail | None:
    """The watched file of the sample broker whose path ends in `name`."""
    found = (t for path, t in tails.items() if path.startswith("../") and path.endswith(name))
    return next(found, None)


def radio_clock(tails: Mapping[str, Tail]) -> list[tuple[int, float]]:
    """Recent Unix milliseconds, each with the seconds of radio time. Empty on a real radio."""
    tail = broker_file(tails, "clock")
    lines = re.findall(r"^(\d+) (\d+\.\d+)\n", tail.text if tail else "", re.MULTILINE)
    return [(int(milliseconds), float(seconds)) for milliseconds, seconds in lines]


def virtual_stalls(seen: Observed, others: Sequence[Observed], station: str) -> Iterator[Finding]:
    """Find a program of a virtual cell that passes no more samples."""
    clock = broker_file(seen.tails, "clock")
    if clock and clock.age > HUNG_SECONDS:
        message = f"{station} or its broker hangs: no samples have passed for {clock.age:.0f} s."
        yield Finding(message, fatal=True)
    if (imsi := seen.unit.note.get("imsi")) and (heard := broker_file(seen.tails, imsi)):
        # When the whole cell stalls, its clock ages too, and the UE is not to blame.
        cell = (each for each in others if each.unit.group == seen.unit.note["cell"])
        clocks = filter(None, (broker_file(each.tails, "clock") for each in cell))
        if any(heard.age - each.age > HUNG_SECONDS for each in clocks):
            yield Finding(f"srsue hangs: it has sent no samples for {heard.age:.0f} s.", fatal=True)
