"""The WiFi service, as the controller sees it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

from sledge.esp import Grant
from sledge.hosts import Process, Unit, UnitId
from sledge.services.service import Offer, Service, Situation
from sledge.services.wifi import health, metrics, requirements, units, validation, video
from sledge.services.wifi.fakes import IMITATIONS
from sledge.services.wifi.links import Link, assign, in_namespace, usable_channels, usable_clients
from sledge.services.wifi.phy import listening_cores, traffic_cores
from sledge.services.wifi.settings import SERVICE, WifiSection, WifiSlice, radios_on
from sledge.services.wifi.units import TRANSCEIVER
from sledge.testbed import Machine, Testbed, quantities

_CHANNELS = "WiFi channels"
_CLIENTS = "WiFi clients"


class Wifi(Service):
    """The `wifi` service: each slice holds point-to-point links."""

    name = SERVICE
    measure = quantities.LINKS
    slice_kind = WifiSlice
    section = WifiSection
    lead_time = 30
    imitations = IMITATIONS
    charts = (metrics.CHART,)

    mistakes = staticmethod(validation.mistakes)
    warnings = staticmethod(validation.warnings)
    machine_radios = staticmethod(radios_on)
    needs = staticmethod(requirements.needs)
    versions = staticmethod(requirements.versions)
    inventory = staticmethod(requirements.inventory)
    findings = staticmethod(health.findings)
    samples = staticmethod(metrics.samples)

    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        if not (radios := radios_on(testbed, node)):
            return None
        settings, virtual = testbed.settings(WifiSection, node), radios[0].virtual
        rate = settings.shaped_rate(virtual)
        # A full downlink is decoded on this machine too, by a virtual client or the radio itself.
        decoded = rate if virtual or settings.count_own_frames else 0
        return Offer(
            cores=round(traffic_cores(sent=rate, received=decoded), 2),
            storage=round(sum(settings.video.bitrates) * settings.video.length / 8e6, 1),
            idle_cores=round(listening_cores(settings.sample_rate, virtual), 2),
            grains=(1,),
        )

    def machines(self, testbed: Testbed) -> Mapping[str, Machine]:
        return testbed.settings(WifiSection).clients

    def pools(self, situation: Situation) -> Mapping[str, int]:
        usable = usable_clients(situation)
        each = {_client(name): int(name in usable) for name in self.machines(situation.testbed)}
        return {_CHANNELS: len(usable_channels(situation)), _CLIENTS: len(usable), **each}

    def claims(self, situation: Situation, name: str) -> Mapping[str, int]:
        asked = cast(WifiSlice, situation.testbed.slices[name])
        clients = [asked.client] if asked.client else []
        if not (clients or asked.preemptible):
            # Claim the clients that it has, so that a new slice cannot take one by naming it.
            held = {link.client for link in map(Link.of, situation.running) if link.slice == name}
            clients = [each for each in usable_clients(situation) if each in held][: asked.links]
        named = dict.fromkeys(map(_client, clients), 1)
        return {_CHANNELS: asked.links, _CLIENTS: asked.links, **named}

    def follows(self, testbed: Testbed, name: str) -> str | None:
        return cast(WifiSlice, testbed.slices[name]).source

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        testbed = situation.testbed
        slices = testbed.slices_of(WifiSlice)
        for link in assign(situation, grants):
            yield units.access_point(testbed, link)
            yield units.client_end(testbed, link)
            if (asked := slices[link.slice]).video or asked.source:
                yield video.server(testbed, link, asked.source)
                yield video.player(testbed, link, asked.source)

    def is_private(self, unit: Unit) -> bool:
        return True

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        link = Link.of(unit)
        return [UnitId(end, link.unit_name("wifi")) for end in (link.node, link.client)]

    def charged_to(self, testbed: Testbed, unit: Unit) -> str:
        """A virtual client runs on the machine of its link's node, so that node pays for it."""
        client = testbed.settings(WifiSection).clients.get(unit.node)
        return Link.of(unit).node if client and client.radio.virtual else unit.node

    def targets(
        self, testbed: Testbed, units: Sequence[Unit]
    ) -> Mapping[str, tuple[Process, tuple[str, ...]]]:
        """Each client's namespace, so that a command's traffic crosses the radio."""
        return {
            link.client: (unit, in_namespace(link.client_namespace).argv)
            for unit in units
            if isinstance(unit, Process) and unit.program == TRANSCEIVER
            if (link := Link.of(unit)).client == unit.node
        }

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        links = sorted({Link.of(unit) for unit in units}, key=lambda link: link.channel)
        columns = {
            "channel": [str(link.channel) for link in links],
            "client": [link.client for link in links],
            "address": [link.access_point_address for link in links],
        }
        return {key: ", ".join(values) for key, values in columns.items() if values}


def _client(name: str) -> str:
    return f"WiFi client {name}"
