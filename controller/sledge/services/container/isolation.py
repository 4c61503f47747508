"""How a container is isolated from its node and its neighbours, and what a node needs for that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Network

from sledge.hosts import Container, Need, Symptom
from sledge.hosts.units import Firewall, Isolation, IsolationQuery
from sledge.services.container.settings import INTERNET, ContainerSection, ContainerSlice
from sledge.testbed import Testbed

NEED = "isolation of containers"

_NOT_INTERNET = (
    *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16"),  # private
    *("100.64.0.0/10", "198.18.0.0/15", "169.254.0.0/16"),  # shared, for tests, and link-local
    "224.0.0.0/3",  # multicast and reserved
)
_CAUSES = (
    Symptom("rootless", "Use a Docker that runs as root, on the machine that this login is on."),
    Symptom("no runtime", "Add it to `runtimes` in Docker's daemon.json, or unset `runtime`."),
    Symptom("Docker", "Install Docker, start it, and add this login to the docker group."),
)


def isolated(testbed: Testbed, unit: Container) -> Container:
    """A slice's container, moved to its tenant's own network."""
    settings = testbed.settings(ContainerSection, unit.node)
    tenant = testbed.slices[unit.shares[0].slice].tenant
    return replace(
        unit,
        isolation=Isolation(tenant, settings.runtime, resolves_names=bool(settings.egress)),
        firewall=firewall(testbed, unit.node),
    )


def firewall(testbed: Testbed, node: str) -> Firewall:
    settings = testbed.settings(ContainerSection, node)
    return Firewall(str(settings.network), tuple(_egress(testbed, settings)))


def need(runtime: str | None) -> Need:
    remedy = "Install nftables, and let this login run sudo without a password."
    return Need(NEED, IsolationQuery(runtime), remedy, symptoms=_CAUSES)


def is_used(testbed: Testbed) -> bool:
    """Whether any container of the testbed, or one that a tenant may ask for, is isolated."""
    presets = testbed.settings(ContainerSection).presets
    return any(tenant.granted("images") for tenant in testbed.tenants.values()) or any(
        job.isolate for job in (*presets.values(), *testbed.slices_of(ContainerSlice).values())
    )


def _egress(testbed: Testbed, settings: ContainerSection) -> Iterator[tuple[bool, str]]:
    if not settings.egress:
        return
    yield from ((False, str(network)) for network in sorted({*_always_closed(testbed)}))
    yield from ((True, each) for each in settings.egress if each != INTERNET)
    if INTERNET in settings.egress:
        yield from ((False, network) for network in _NOT_INTERNET)
        yield True, "0.0.0.0/0"


def _always_closed(testbed: Testbed) -> Iterator[IPv4Network]:
    """The radios, and the networks inside which services' programs talk to each other."""
    from sledge.services.registry import SERVICES  # which imports this service

    radios = [radio for node in testbed.nodes.values() for radio in node.radios]
    for service in SERVICES.values():
        yield from service.private_networks(testbed)
        radios += (r for m in service.machines(testbed) for r in service.machine_radios(testbed, m))
    for radio in radios:
        with suppress(ValueError):  # it goes by a serial or a name
            yield IPv4Network(radio.address)
