"""Build the two transceiver units of a link: one program, with the addresses swapped."""

from collections.abc import Iterable
from dataclasses import asdict, replace

from sledge.hosts import Command, Process, Share
from sledge.services.host_programs import program_files, python
from sledge.services.service import usable_cpus
from sledge.services.usrp import Carrier, UsrpUse, device_args
from sledge.services.wifi.health import transceiver_health
from sledge.services.wifi.links import Link, occupancy
from sledge.services.wifi.phy import FREQUENCIES
from sledge.services.wifi.programs.records import Interface, Phy, Traffic, Usrp
from sledge.services.wifi.settings import SERVICE, WifiSection, settings_on
from sledge.testbed import Machine, Radio, Testbed

TRANSCEIVER = "wifi transceiver"

_MODULES = ("flowgraph", "login", "radios", "records", "stack", "tap", "transceiver")
# Otherwise UHD writes a letter for each overflow and never ends the line. GNU Radio counts them.
_ENVIRONMENT = {"UHD_LOG_FASTPATH_DISABLE": "1"}
_PRINT_LIBRARIES = "import gnuradio.uhd; print(open('/proc/self/maps').read())"


def access_point(testbed: Testbed, link: Link) -> Process:
    node = testbed.nodes[link.node]
    unit = _transceiver(testbed, link, link.node, node, node.radio(link.radio))
    return replace(unit, shares=(Share(link.slice, 1, link.radio, (1,)),))


def client_end(testbed: Testbed, link: Link) -> Process:
    """The client's transceiver. A namespace keeps local traffic from bypassing the radio."""
    client = testbed.settings(WifiSection).clients[link.client]
    unit = _transceiver(testbed, link, link.client, client, client.radio)
    removal = Command(("ip", "netns", "delete", link.client_namespace), root=True)
    claims = (*unit.claims, f"namespace {link.client_namespace}")
    return replace(unit, claims=claims, teardown=(removal,))


def _transceiver(
    testbed: Testbed, link: Link, name: str, machine: Machine, radio: Radio
) -> Process:
    settings = settings_on(testbed, name)
    waveform = settings.waveform(radio.virtual)
    shaping = (settings.shaped_rate(radio.virtual), waveform.least_charge)
    near, far = link.access_point_address, link.client_address
    if name == link.client:
        interface = Interface(link.client_interface, link.client_namespace, far, near, *shaping)
    else:
        interface = Interface(link.access_point_interface, None, near, far, *shaping)
    phy = Phy(settings.phy_folder, FREQUENCIES[link.channel], **asdict(waveform))
    unit = Process(
        node=name,
        name=link.unit_name("wifi"),
        service=SERVICE,
        group=link.unit_name("wifi"),
        note=asdict(link),
        program=TRANSCEIVER,
        command=Command(
            python(settings.interpreter, "-m", "programs.transceiver"),
            env=_ENVIRONMENT | dict(settings.environment),
            root=True,
        ),
        files={
            **program_files(__package__, *_MODULES),
            **interface.as_files(),
            **phy.as_files(),
            **({} if radio.virtual else _usrp(radio, settings).as_files()),
        },
        cpus=usable_cpus(machine),
        claims=(*radio.claims, f"interface {interface.name}"),
        occupies=(occupancy(link.channel),),
        health=transceiver_health(link, interface, radio),
        watch=(Traffic.FILE,),
    )
    return unit if radio.virtual else usrp_use(radio, settings, [link.channel]).checked(unit)


def usrp_use(radio: Radio, settings: WifiSection, channels: Iterable[int]) -> UsrpUse:
    return UsrpUse(
        service=SERVICE,
        radio=radio,
        carriers=[
            Carrier(f"channel {channel}", side, FREQUENCIES[channel], settings.sample_rate)
            for channel in channels
            for side in ("TX", "RX")
        ],
        python=settings.interpreter,
        environment=settings.environment,
        libraries=python(settings.interpreter, "-c", _PRINT_LIBRARIES),
    )


def _usrp(radio: Radio, settings: WifiSection) -> Usrp:
    # The oscillator's leak keeps the frame detector firing, unless it lies outside the channel.
    outside = settings.sample_rate / 2 + 1e6
    lo_offset = outside if settings.lo_offset is None else settings.lo_offset
    return Usrp(device_args(radio), radio.clock, settings.tx_gain, settings.rx_gain, lo_offset)
