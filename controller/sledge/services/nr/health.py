"""Health checks of a cell's programs, by their logs."""

from sledge.hosts import Command, Health, Sign, Symptom
from sledge.services.cellular.requirements import SCTP_REMEDY
from sledge.services.cellular.virtual import NO_TUN
from sledge.services.host_programs import python
from sledge.services.nr.settings import NrCell

LIBCURL_REMEDY = (
    "libcurl 7.88, which Debian 12 has, breaks Open5GS. Install a later one, or name one in the "
    "LD_PRELOAD of nr.environment."
)
CPUS_REMEDY = (
    "On a virtual radio, OCUDU 26.04 needs eight pool threads, and makes three fewer than it has "
    "CPUs. With too few it hangs, at its start or as UEs attach."
)

_IS_CLOSED = "import socket, sys; sys.exit(not socket.socket().connect_ex((sys.argv[1], {})))"
_START_SECONDS = 180

DATABASE = Health(signs=(Sign("Waiting for connections"),), settle=0, timeout=_START_SECONDS)
AGENT = Health(signs=(Sign("The policy is in force"),), settle=0, timeout=_START_SECONDS)
UE = Health(
    signs=(Sign("PDU Session Establishment successful"),),
    symptoms=(
        NO_TUN,
        Symptom("unrecognised option", "It needs the srsue of srsRAN 4G 23.11 or later."),
        Symptom("Received RRC Release", "The network let it go. The AMF's log has the reason."),
    ),
    timeout=600,  # its first start on a host plans FFTs
)


def network_function(name: str) -> Health:
    signs = [r"initialize\.\.\.done"]
    signs += [] if name in ("nrf", "upf") else ["NF registered"]
    signs += ["PFCP associated"] if name == "smf" else []
    return Health(
        signs=tuple(map(Sign, signs)),
        symptoms=(Symptom("Error in the HTTP2 framing layer", LIBCURL_REMEDY),),
        settle=0,
        timeout=_START_SECONDS,
    )


def gnb(cell: NrCell, control_port: int) -> Health:
    question = (
        "Was it built with ZeroMQ?"
        if cell.radio.virtual
        else f"Was it built with UHD, and is the {cell.radio.description} powered and free?"
    )
    check = "-c", _IS_CLOSED.format(control_port), str(cell.node_address)
    return Health(
        signs=(Sign("==== gNB started ==="),),
        symptoms=(
            Symptom(
                "INI was not able to parse|Run with --help",
                "Check nr.options, and that nr.gnb is OCUDU 26.04 or later.",
            ),
            Symptom(
                "failed to connect to AMF",
                f"The firewall must let in whatever arrives on the nr-* devices. {SCTP_REMEDY}",
            ),
            Symptom(
                "Could not lock reference",
                "The radio has no reference. Check its cables, or set its clock to internal.",
            ),
            Symptom("Unable to create radio session|Invalid radio configuration", question),
            Symptom("OCUDU (FATAL )?ERROR:", "The gNB cannot go on."),
            Symptom(
                "Real-time failure in RF",
                "The host has fallen behind the radio. Raise the collateral of nr, or lower its "
                "bandwidth.",
                fatal=False,
            ),
        ),
        probe=Command(python(cell.machine.python, *check)),
        probe_failure="The gNB's control port is open to every login: its firewall rule has gone.",
        timeout=_START_SECONDS,
    )
