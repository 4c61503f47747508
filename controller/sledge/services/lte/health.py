"""Health checks of a cell's programs, from their logs and from SCOPE's metrics files.

Most failures print the ready line too, so each check also lists the lines that mean failure.
"""

from collections.abc import Iterator, Mapping

from sledge.hosts import Finding, Health, Sign, Symptom, Tail
from sledge.services.lte.cell import Cell
from sledge.services.lte.reports import connected, scheduled_numbers
from sledge.services.lte.slicing import Slicing

STOCK_REMEDY = (
    "Point lte.srsenb at SCOPE's build. Or set lte.stack to srsran (21.10 and later) or srslte "
    "(20.04 to 20.10), with accept_unenforced_shares: true."
)
SCTP_REMEDY = "Run `modprobe sctp` on the host."

_PERIODS_TO_ATTACH = 10

_CRASH = Symptom(
    r"srs\w+ crashed", "If it was refused real-time priority, `doctor` has the remedy."
)
_NO_SCTP = Symptom(
    r"Could not create SCTP socket|Failed to initiate SCTP socket",
    f"The kernel has no SCTP. {SCTP_REMEDY}",
)
_WRONG_STACK = Symptom(r"unrecognised option", f"It is not the declared stack. {STOCK_REMEDY}")
_S1_REFUSED = Symptom(r"S1 Setup Failure", "The EPC refused it. Its log has the reason.")
_S1_UNREACHABLE = Symptom(
    r"Failed to initiate S1 connection",
    "It cannot reach the EPC. The kernel needs SCTP, and the firewall must let in whatever "
    "arrives on the lte-* devices.",
)
_UNLOCKED = Symptom(
    r"Could not lock reference clock source|failed to lock to external source",
    "The radio has no reference. Check its 10 MHz and PPS cables, or set its clock to internal.",
)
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

EPC = Health(
    signs=(Sign(r"SP-GW Initialized\."),),
    symptoms=(
        _CRASH,
        _NO_SCTP,
        Symptom(r"Error initializing SP-GW", "It needs /dev/net/tun and NET_ADMIN."),
    ),
)
UE = Health(
    signs=(Sign(r"Network attach successful"),),
    symptoms=(
        _CRASH,
        _WRONG_STACK,
        Symptom(r"Failed to setup/configure GW interface", "It needs /dev/net/tun and NET_ADMIN."),
    ),
    timeout=600,  # its first start on a host spends a minute or more of CPU on planning FFTs
)


def enb(cell: Cell) -> Health:
    question = (
        "Was it built with ZeroMQ?"
        if cell.radio.virtual
        else f"Is the X310 at {cell.radio.address} powered and free?"
    )
    signs = [
        Sign(r"==== eNodeB started ==="),
        Sign(r"Sending S1 Setup Response", cell.unit("epc").name),
    ]
    symptoms = [
        _UNLOCKED,
        Symptom(r"Error initializing radio", question),
        *(_WRONG_STACK, _NO_SCTP, _S1_REFUSED, _S1_UNREACHABLE, _CRASH, _LOST_SAMPLES),
    ]
    proofs = []
    if cell.settings.enforced:
        proofs.append(Symptom("Network slicing enabled", f"It is not SCOPE. {STOCK_REMEDY}"))
        symptoms += [_RNTIS_SPENT, _RNTIS_SCARCE]
    return Health(tuple(signs), tuple(symptoms), tuple(proofs), settle=0.5, timeout=120)


def misplaced_ues(slicing: Slicing, tails: Mapping[str, Tail]) -> Iterator[Finding]:
    """A restart drops every UE of the cell, so only what will not mend by itself is fatal."""
    scheduled, planned = scheduled_numbers(tails), slicing.numbers
    owners = {part.number: part.slice for part in slicing.slices}
    names = {
        imsi: name
        for part in (*slicing.vacated, *slicing.slices)
        for name, imsi in part.subscribers.items()
    }
    for ue in connected(tails):
        if ue.imsi is None:
            if ue.periods > _PERIODS_TO_ATTACH:
                message = f"The UE with RNTI {ue.rnti} never gave its IMSI, so it is in no slice."
                yield Finding(message, fatal=ue.queued_bytes > 0)
            continue
        name = names.get(ue.imsi, f"The UE with RNTI {ue.rnti}")
        number = scheduled.get(ue.rnti)
        if number is None or number == planned.get(ue.imsi):
            continue
        if number in owners:
            message = f"{name} has left {owners[number]}, but uses its RBs until it reconnects."
            yield Finding(message, fatal=True)
        elif ue.imsi in planned:
            yield Finding(f"{name} gets nothing of {owners[planned[ue.imsi]]} until it reconnects.")
        else:
            yield Finding(f"{name} is connected, but in no slice of this cell, so it gets nothing.")
