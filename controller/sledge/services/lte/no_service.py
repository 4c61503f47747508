"""Tell a tenant why a phone has no service, from the EPC's log.

A message about a slice reaches its tenant, so it names only that slice's own subscribers.
"""

import re
from collections.abc import Iterator, Sequence

from sledge.hosts import Finding, Observed, Tail
from sledge.services.lte.reports import ROWS
from sledge.services.lte.slicing import Slicing, running_cells

_RECENT_SECONDS = 600
_IMSI = re.compile(
    r"(?:Attach request|ID Response|Authentication Response|Found UE context).*?IMSI:? (\d{15})"
)
_UNKNOWN = re.compile(r"User not found.*IMSI:? (\d{15})")
_WRONG_KEY = re.compile(r"UE Authentication Rejected|MAC code failure")
_ACCEPTED = "UE Authentication Accepted"


def failed_attaches(log: Tail, slicing: Slicing, units: Sequence[Observed]) -> Iterator[Finding]:
    """Find the SIMs whose latest attach was refused, from the end of an EPC's log."""
    listed = {i: (name, part) for part in slicing.slices for name, i in part.subscribers.items()}
    strangers = False
    for imsi, cause in _refusals(log.text).items():
        if imsi in listed:
            name, part = listed[imsi]
            yield Finding(f"{name} cannot attach: {cause}.", slice=part.slice)
        elif log.age < _RECENT_SECONDS:
            strangers = True
            yield Finding(f"IMSI {imsi}, which no slice of this cell lists, was refused: {cause}.")
    if strangers:  # one of them may be a tenant's phone, whose IMSI the testbed has wrong
        seen = {path for enb, _ in running_cells(units) for path in enb.tails}
        for imsi, (name, part) in listed.items():
            if slicing.enforced and ROWS.format(int(imsi)) not in seen:
                message = (
                    f"{name} has never connected, and an unknown SIM was refused lately. "
                    f"If that was this phone, its IMSI is not {imsi}."
                )
                yield Finding(message, slice=part.slice)


def _refusals(log: str) -> dict[str, str]:
    """Why each IMSI was refused. A line about a wrong key refers to the last IMSI logged."""
    refusals: dict[str, str] = {}
    imsi = None
    for line in log.splitlines():
        if match := _UNKNOWN.search(line):
            refusals[match[1]] = "its SIM is unknown to the cell"
        elif match := _IMSI.search(line):
            imsi = match[1]
        elif imsi and _WRONG_KEY.search(line):
            refusals[imsi] = "authentication failed, so the testbed has the wrong key or OPc for it"
        elif imsi and _ACCEPTED in line:
            refusals.pop(imsi, None)
    return refusals
