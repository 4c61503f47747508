"""A container slice's unit on a node: one container, with its ports published on the node."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from sledge.hosts import Container
from sledge.hosts.units import ImageSource
from sledge.services import addresses
from sledge.services.container.isolation import isolated
from sledge.services.container.settings import ContainerSection, job_of
from sledge.services.service import Situation
from sledge.testbed import Testbed

_CAPABILITIES = ("CHOWN", "FOWNER", "KILL", "NET_BIND_SERVICE", "SETGID", "SETUID")
"""What a server's image needs to set up its files as root, and then change to its own user."""
_SETTLE_SECONDS = 1


class PortId(NamedTuple):
    """One port of one container."""

    slice: str
    node: str
    port: str


def containers(situation: Situation, placed: Sequence[Container]) -> Iterator[Container]:
    """Give each container its slice's program and ports."""
    testbed = situation.testbed
    jobs = {unit.name: job_of(testbed, unit.name) for unit in placed}
    wanted = {PortId(unit.name, unit.node, p) for unit in placed for p in jobs[unit.name].ports}
    numbers = _node_ports(situation, wanted)
    for unit in placed:
        job = jobs[unit.name]
        listen, host = _listening_at(situation, unit.node)
        source = image_source(testbed, unit.name, unit.node)
        container = replace(
            unit,
            name=f"container-{unit.name}",
            image=str(job.image),
            argv=job.entrypoint,
            command=job.command,
            env=job.env,
            capabilities=(*_CAPABILITIES, *(["NET_RAW"] if job.raw_sockets or job.isolate else [])),
            init=job.init,
            stop_timeout=job.stop_timeout,
            network=True,
            ports={p: (listen, numbers[PortId(unit.name, unit.node, p)]) for p in job.ports},
            address=host if job.ports else "",
            settle=_SETTLE_SECONDS,
            pids=testbed.settings(ContainerSection, unit.node).pids,
            # The node's own answer tells a tenant that its image is missing, as `doctor` cannot.
            pull=source.pull if job.isolate or source.pull != "never" else None,
            booking_tag=source.booking_tag,
        )
        yield isolated(testbed, container) if job.isolate else container


def image_source(testbed: Testbed, name: str, node: str) -> ImageSource:
    """A slice's image. That of a booking is kept under a tag that no other booking has."""
    image, start = str(job_of(testbed, name).image), testbed.slices[name].start
    booking = (testbed.rentals or {}).get(name, {}).get("id") or (start and start.timestamp())
    tag = hashlib.sha256(f"{name} {booking} {image}".encode()).hexdigest()[:24] if start else None
    return ImageSource(image, testbed.settings(ContainerSection, node).pull, tag)


def _node_ports(situation: Situation, wanted: Collection[PortId]) -> dict[PortId, int]:
    """Choose the node's port that leads to each port of a container.

    A number gets the same port for TCP and UDP, as `iperf3 -u` needs. A container keeps its ports,
    unless another program took one while the container was down.
    """
    first = situation.testbed.settings(ContainerSection).first_port

    def is_busy(port: PortId, slot: int) -> bool:
        report = situation.reports.get(port.node)
        return report is not None and first + slot in report.ports

    def leader(port: PortId) -> PortId:
        over_tcp = port._replace(port=port.port.replace("udp", "tcp"))
        return over_tcp if over_tcp in wanted else port

    working = {seen.unit.id for seen in situation.observed if seen.healthy}
    stopped = {seen.unit.id for seen in situation.observed if not seen.running}
    held = {}
    for unit in (unit for unit in situation.running if isinstance(unit, Container)):
        for port, (_, number) in unit.ports.items():
            each = PortId(unit.shares[0].slice, unit.node, port)
            # An earlier release gave UDP a port of its own, which stays until the next restart.
            is_apart = leader(each) != each and unit.id in working
            if (leader(each) == each or is_apart) and not (
                unit.id in stopped and is_busy(each, number - first)
            ):
                held[each] = number - first
    leaders = {port: port if port in held else leader(port) for port in wanted}
    slots = addresses.slots(situation.testbed.name, {*leaders.values()}, held, is_busy)
    return {port: first + slots[leaders[port]] for port in wanted}


def _listening_at(situation: Situation, node: str) -> tuple[str, str]:
    """The address to listen on, and the host by which clients reach it.

    Phones cannot reach loopback. So if we logged in to the node over loopback, this is its address
    on Docker's bridge, which phones can reach and the rest of the network cannot.
    """
    settings = situation.testbed.settings(ContainerSection, node)
    login, listen = situation.addresses.get(node, node), settings.listen
    if addresses.is_loopback(login) and (report := situation.reports.get(node)) and report.bridge:
        login, listen = report.bridge, listen or report.bridge
    return addresses.listening_at(login, listen, settings.address)
