"""What the agent's status and the AMF's log show to be wrong with a cell.

A finding about a slice reaches its tenant, so it names only that slice's own subscribers.
"""

import re
from collections.abc import Iterator

from sledge.hosts import Finding, Observed, Tail
from sledge.services.cellular.clock import HUNG_SECONDS
from sledge.services.nr.policy import Policy
from sledge.services.nr.programs.files import STATUS, Status

_RECENT_SECONDS = 600
_IDENTITY = re.compile(r"\[(?:suci-0-(\d{3})-(\d{2,3})-\w+-0-0-(\d+)|imsi-(\d+))\]")
_UNKNOWN = "its SIM is unknown to the cell"
_CAUSES = {
    "Authentication reject": "authentication failed, so the testbed has its key or OPc wrong",
    # Not "Cannot find SUCI", which the AMF also logs as it deregisters a deleted subscriber.
    "Registration reject [7]": _UNKNOWN,
    "Cannot find Requested NSSAI": "it asks for another S-NSSAI. Let the phone take the default",
    "requested DNN": "it asks for another APN than the cell's",
}


def status_of(agent: Observed) -> Status | None:
    """The status of a running agent. None for any other unit."""
    tail = agent.tails.get(STATUS)
    return Status.parse(tail.text) if tail and tail.text else None


def agent_findings(status: Status, age: float, policy: Policy) -> Iterator[Finding]:
    """`age` is the seconds since the status was written."""
    if age > 2 * HUNG_SECONDS:
        yield Finding(f"The agent hangs: it has reported nothing for {age:.0f} s.", fatal=True)
    yield from (Finding(fault, fatal=status.broken) for fault in status.faults)
    owners = {part.sd: part.slice for part in policy.slices}
    for sd, evidence in status.doubts:
        whose = f"The share of {owners[sd]}" if sd in owners else f"The zero share of SD {sd}"
        yield Finding(f"{whose} is not in force: {evidence}.", slice=owners.get(sd, ""))
    for sd in {sd for _, sd in status.strangers} & owners.keys():
        message = (
            f"A phone that is not in {owners[sd]} still has a session in its S-NSSAI. "
            "Until the core has ended that, the slice is given no further RBs."
        )
        yield Finding(message, slice=owners[sd])


def failed_attaches(log: Tail, policy: Policy) -> Iterator[Finding]:
    """Find the SIMs whose latest attach was refused, from the end of an AMF's log."""
    listed = {i: (name, part) for part in policy.slices for name, i in part.subscribers.items()}
    for imsi, cause in _refusals(log.text).items():
        if imsi in listed:
            name, part = listed[imsi]
            if cause == _UNKNOWN:
                cause = "it was refused before its slice began. Switch the phone off and on"
            yield Finding(f"{name} cannot attach: {cause}.", slice=part.slice)
        elif log.age < _RECENT_SECONDS:
            yield Finding(f"IMSI {imsi}, which no slice of this cell lists, was refused: {cause}.")


def _refusals(log: str) -> dict[str, str]:
    """Why each IMSI was refused. A line that names none refers to the last one that was named."""
    refusals: dict[str, str] = {}
    imsi = None
    for line in log.splitlines():
        if match := _IDENTITY.search(line):
            imsi = "".join(filter(None, match.groups()))
        if imsi and (cause := next((_CAUSES[key] for key in _CAUSES if key in line), None)):
            refusals[imsi] = cause
        elif imsi and "Registration complete" in line:
            refusals.pop(imsi, None)
    return refusals
