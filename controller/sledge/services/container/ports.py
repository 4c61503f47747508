"""Choose the node's address and port that lead to each port of a container."""

from collections.abc import Iterable
from typing import NamedTuple

from sledge.hosts import Container
from sledge.services import addresses
from sledge.services.container.settings import ContainerSection
from sledge.services.service import Situation


class PortId(NamedTuple):
    """One port of one container."""

    slice: str
    node: str
    port: str


def assign(situation: Situation, wanted: Iterable[PortId]) -> dict[PortId, int]:
    """A port stays as it is, unless another program has taken it while its container was down."""
    first = situation.testbed.settings(ContainerSection).first_port

    def is_busy(port: PortId, slot: int) -> bool:
        report = situation.reports.get(port.node)
        return report is not None and first + slot in report.ports

    stopped = {seen.unit.id for seen in situation.observed if not seen.running}
    held = {}
    for unit in (unit for unit in situation.running if isinstance(unit, Container)):
        for port, (_, number) in unit.ports.items():
            each = PortId(unit.shares[0].slice, unit.node, port)
            if not (unit.id in stopped and is_busy(each, number - first)):
                held[each] = number - first
    slots = addresses.slots(situation.testbed.name, wanted, held, is_busy)
    return {port: first + slot for port, slot in slots.items()}


def listening_at(situation: Situation, node: str) -> tuple[str, str]:
    """The address to listen on, and the host by which clients reach it.

    Phones cannot reach loopback. For a node that is logged in to there, its address on Docker's
    bridge is used: phones are routed to it, and the rest of the network is not.
    """
    settings = situation.testbed.settings(ContainerSection, node)
    login, listen = situation.addresses.get(node, node), settings.listen
    if addresses.is_loopback(login) and (report := situation.reports.get(node)) and report.bridge:
        login, listen = report.bridge, listen or report.bridge
    return addresses.listening_at(login, listen, settings.address)
