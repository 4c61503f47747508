"""Health checks of a cell's programs, from their logs and from SCOPE's metrics files.

Most failures print the ready line too, so each check also lists the lines that mean failure.
"""

from collections.abc import Iterator, Mapping, Sequence
from ipaddress import IPv4Address

from sledge.hosts import Command, Finding, Health, Observed, Sign, Symptom, Tail
from sledge.services.cellular.clock import virtual_stalls
from sledge.services.cellular.requirements import SCTP_REMEDY
from sledge.services.cellular.virtual import NO_TUN
from sledge.services.lte.reports import connected, scheduled_numbers
from sledge.services.lte.settings import LteCell
from sledge.services.lte.slicing import Slicing

STOCK_REMEDY = (
    "Point lte.srsenb at SCOPE's build. Or set lte.stack to srsran (21.10 and later) or srslte "
    "(20.04 to 20.10), with accept_unenforced_shares: true."
)
RECONNECT = (
    "SCOPE moves a phone only when it reconnects: switch flight mode on and off, or leave it idle "
    "until the cell releases it."
)

_RADIO_REMEDY = "Check its power and its cable."
_PERIODS_TO_ATTACH = 10
_TIMEOUTS = 3
"""This many time-outs at the end of the log mean a dead radio. UHD recovers from a single one."""

_CRASH = Symptom(
    r"srs\w+ crashed", "If it was refused real-time priority, `doctor` has the remedy."
)
_NO_SCTP = Symptom(
    r"Could not create SCTP socket|Failed to initiate SCTP socket",
    f"The kernel has no SCTP. {SCTP_REMEDY}",
)
_WRONG_STACK = Symptom(
    r"unrecognised option",
    f"Check the names in lte.options. Otherwise it is not the declared stack. {STOCK_REMEDY}",
)
_S1_REFUSED = Symptom(r"S1 Setup Failure", "The EPC refused it. Its log has the reason.")
_S1_UNREACHABLE = Symptom(
    r"Failed to initiate S1 connection",
    "It cannot reach the EPC. The kernel needs SCTP, and the firewall must let in whatever "
    "arrives on the lte-* devices.",
)
_NO_LOCK = r"Could not lock reference clock source\. Sensor: "
_UNLOCKED = Symptom(
    rf"{_NO_LOCK}(?!lo_locked)",
    "The radio has no reference. Check its 10 MHz and PPS cables, or set its clock to internal.",
)
# Both stacks wait only 0.3 s for a lock, and carry on without. A B200 or B210 can take longer.
_SLOW_TO_LOCK = Symptom(
    _UNLOCKED.pattern,
    "The radio had not yet locked to its reference when the cell started. While the radio is "
    "free, `doctor` tests the reference with a longer wait.",
    fatal=False,
)
_TUNER_UNLOCKED = Symptom(
    rf"{_NO_LOCK}lo_locked",
    "The radio's tuner was slow to lock. If no phone finds the cell, check the daughterboard.",
    fatal=False,
)
_RADIO_FAILED = Symptom(r"Fatal radio error", f"The radio has failed. {_RADIO_REMEDY}")
_LOST_SAMPLES = Symptom(
    r"\[RF *\] \[I\] .*\b(Overflow|Underflow|Late)\b",
    "The host has fallen behind the radio. Raise the collateral of lte, or lower prb.",
    fatal=False,
)
# Every random access takes a new RNTI, and from 570 (0x23a) SCOPE writes outside its table.
_RNTIS_SCARCE = Symptom(
    r"temp_crnti=0x(1[c-f]|2[01])[0-9a-f]\b",
    "It has used most of the 500 RNTIs that SCOPE can hold, and will need a restart.",
    fatal=False,
)
_RNTIS_SPENT = Symptom(
    r"temp_crnti=0x(2[2-9a-f]|[3-9a-f][0-9a-f]|[0-9a-f]{3})[0-9a-f]\b",
    "It is at the end of the 500 RNTIs that SCOPE can hold, and needs a restart.",
)

UE = Health(
    signs=(Sign(r"Network attach successful"),),
    symptoms=(_CRASH, _WRONG_STACK, NO_TUN),
    timeout=600,  # its first start on a host spends a minute or more of CPU on planning FFTs
)


def epc(cell: LteCell) -> Health:
    return Health(
        signs=(Sign(r"SP-GW Initialized\."),),
        symptoms=(
            _CRASH,
            _NO_SCTP,
            Symptom(r"Error initializing SP-GW", "It needs /dev/net/tun and NET_ADMIN."),
            Symptom(
                r"ue address pool is empty",
                "It has no addresses left. A restart gives each SIM a fixed one, up to 253 SIMs.",
            ),
        ),
        probe=_probe(cell, "epc", cell.core_address),
        probe_failure="srsepc hangs: it no longer reads the packets that are sent to it.",
        timeout=60 + cell.turn[1],
    )


def enb(cell: LteCell) -> Health:
    question = (
        "Was it built with ZeroMQ?"
        if cell.radio.virtual
        else f"Is the {cell.radio.description} powered and free?"
    )
    signs = [
        Sign(r"==== eNodeB started ==="),
        Sign(r"Sending S1 Setup Response", cell.unit("epc").name),
    ]
    symptoms = [
        _SLOW_TO_LOCK if cell.radio.usrp and cell.radio.usrp.usb else _UNLOCKED,
        _TUNER_UNLOCKED,
        Symptom(r"Error initializing radio", question),
        *(_WRONG_STACK, _NO_SCTP, _S1_REFUSED, _S1_UNREACHABLE, _CRASH),
        *(_RADIO_FAILED, _LOST_SAMPLES),
    ]
    proofs = []
    if cell.settings.enforced:
        proofs.append(Symptom("Network slicing enabled", f"It is not SCOPE. {STOCK_REMEDY}"))
        symptoms += [_RNTIS_SPENT, _RNTIS_SCARCE]
    return Health(
        tuple(signs),
        tuple(symptoms),
        tuple(proofs),
        probe=_probe(cell, "enb", cell.node_address),
        probe_failure="srsenb hangs: it does not answer a GTP-U echo request.",
        settle=0.5,
        timeout=120,
    )


def _probe(cell: LteCell, part: str, address: IPv4Address) -> Command:
    return Command(cell.host_program("probe", part, str(address)))


def stalls(seen: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
    """Find a radio that has died, and a program of a virtual cell that passes no more samples."""
    latest = seen.tails["log"].text.splitlines()[-20:] if "log" in seen.tails else []
    if sum("timed out while receiving samples" in line for line in latest) >= _TIMEOUTS:
        yield Finding(f"The radio sends no samples. {_RADIO_REMEDY}", fatal=True)
    yield from virtual_stalls(seen, others, "srsenb")


def misplaced_ues(slicing: Slicing, tails: Mapping[str, Tail]) -> Iterator[Finding]:
    """Find UEs that are not in the slice that the plan gave them.

    A restart drops every tenant's UEs, so a pending move is never fatal. A finding that has a
    `slice` reaches that slice's tenant, so it names no other slice and none of their subscribers.
    """
    scheduled = scheduled_numbers(tails)
    owners = {part.number: part.slice for part in slicing.slices}
    planned = {i: (name, part) for part in slicing.slices for name, i in part.subscribers.items()}
    for ue in connected(tails):
        if ue.imsi is None:
            if ue.periods > _PERIODS_TO_ATTACH:
                message = f"The UE with RNTI {ue.rnti} never gave its IMSI, so it is in no slice."
                yield Finding(message, fatal=ue.queued_bytes > 0)
            continue
        if (number := scheduled.get(ue.rnti)) is None:
            continue
        name, part = planned.get(ue.imsi, (None, None))
        if part and number == part.number:
            if part.policy and ue.first_number != number:
                message = (
                    f"{name} attached in another slice, so this scheduler gives it nothing. "
                    "Switch the phone off and on, or use round_robin."
                )
                yield Finding(message, slice=part.slice)
            continue
        if part:
            message = f"The move of {name} to {part.slice} is pending. {RECONNECT}"
            yield Finding(message, slice=part.slice)
        if number in owners:
            message = f"A phone that has left {owners[number]} uses its RBs until it reconnects."
            yield Finding(message, slice=owners[number])
        elif not part:
            yield Finding(f"IMSI {ue.imsi} gets nothing: no slice of this cell lists it.")
