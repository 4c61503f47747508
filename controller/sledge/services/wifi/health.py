"""Health checks of a WiFi link: log symptoms, the ping probe, and the programs' own reports."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Command, Finding, Health, Observed, Sign, Symptom
from sledge.services.wifi.links import Link, in_namespace
from sledge.services.wifi.metrics import STALE_SECONDS, fresh_record
from sledge.services.wifi.programs.records import PROBE_TOS, Interface, Viewing
from sledge.testbed import Radio

_HUNG_PLAYER_SECONDS = 30  # a working player waits for at most 10 s at a time
_SYMPTOMS = (
    Symptom(
        r"thread_body_wrapper :error:",
        "A thread of the flowgraph has died, so the link carries nothing until it is restarted.",
    ),
    Symptom(
        r"ModuleNotFoundError|ImportError",
        "GNU Radio's WiFi modules are not all there. Check wifi.interpreter, wifi.environment "
        "and wifi.phy_folder.",
    ),
    Symptom(r"std::bad_alloc", "GNU Radio has too little shared memory. Raise kernel.shmmax."),
    Symptom(
        r"The radio cannot take a",
        "Choose wifi.channels and a wifi.sample_rate that the radio's daughterboard covers.",
    ),
    Symptom(
        r"overflows occurred",
        "The host does not keep up with the radio, so frames are lost. Lower wifi.sample_rate, "
        "or change wifi.lo_offset.",
        fatal=False,
    ),
    Symptom(
        r"underflows occurred",
        "The host feeds the radio too slowly, so frames are cut short. Lower wifi.sample_rate.",
        fatal=False,
    ),
    Symptom(
        r"message buffer overflowing",
        "Packets come faster than the flowgraph can send them. Lower wifi.rate.",
        fatal=False,
    ),
)


def transceiver_health(link: Link, interface: Interface, radio: Radio) -> Health:
    # Lost frames are not resent, so ping repeats until one answer comes. It is bound to the TAP
    # device, so that it cannot take the default route.
    ping = (
        "ping",
        "-nq",
        "-c1",
        "-i0.2",
        "-w3",
        "-Q",
        PROBE_TOS,
        "-I",
        interface.name,
        interface.peer,
    )
    # As root, since Debian 13's ping may not be allowed to other logins.
    namespace = interface.namespace
    probe = in_namespace(namespace, *ping) if namespace else Command(ping, root=True)
    advice = (
        "Is the host short of CPU?"
        if radio.virtual
        else "Each radio needs an antenna on TX/RX and another on RX2. Check wifi.tx_gain and "
        "wifi.rx_gain too, or try a lower wifi.encoding."
    )
    return Health(
        signs=(Sign("transceiver running"),),
        symptoms=_SYMPTOMS,
        probe=probe,
        probe_failure=(
            f"No ping crosses between {link.node} and {link.client} on channel {link.channel}. "
            + advice
        ),
    )


def findings(observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
    if observed.running and any(tail.age > STALE_SECONDS for tail in observed.tails.values()):
        yield Finding("It has stopped reporting: it has hung, or the disk is full.", fatal=True)
    viewing = fresh_record(observed, Viewing)
    if viewing and viewing.idle_seconds > _HUNG_PLAYER_SECONDS:
        yield Finding("The player has hung: it no longer asks for the video.", fatal=True)
    elif viewing and viewing.stalls and not viewing.buffer_seconds:
        yield Finding(
            "The video has stalled. Raise wifi.rate, or lower wifi.video.bitrates. "
            "With a `source`, lower that slice's bitrate or raise its CPU."
        )
    elif viewing and not viewing.bitrate and observed.uptime > _HUNG_PLAYER_SECONDS:
        yield Finding("There is no video yet. Has its `source` made any output?")
