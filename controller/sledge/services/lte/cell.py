"""A cell: one radio's eNB and EPC, with the identity and addresses that follow from its number."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network

from sledge.hosts import UnitId
from sledge.services.lte.settings import LteSection
from sledge.testbed import Node, Radio, Testbed

RadioId = tuple[str, str]
"""A node, and the address of one of its radios."""

PCIS = 504
CELL_ADDRESSES = 512
"""A /24 for subscribers, as srsepc requires, then a /24 for the link to the node."""


@dataclass(frozen=True)
class Cell:
    """One radio's eNB and EPC. Its number determines its PCI, eNB id and subnet."""

    node: str
    machine: Node
    radio: Radio
    settings: LteSection
    number: int
    turn: tuple[int, int] = (0, 1)
    """Its place among the testbed's cells, and their count. See programs/take_turn.py."""

    def unit(self, part: str) -> UnitId:
        return unit_id(self.node, self.radio.address, part)

    @property
    def group(self) -> str:
        return f"lte {self.node} {self.radio.address}"

    @property
    def pci(self) -> int:
        return self.number % PCIS

    @property
    def id(self) -> int:
        """Its eNB id and its tracking area, where 0 is reserved."""
        return self.number + 1

    @cached_property
    def subnet(self) -> IPv4Network:
        return IPv4Network((self.settings.network[self.number * CELL_ADDRESSES], 23))

    @property
    def subscriber_subnet(self) -> IPv4Network:
        return next(self.subnet.subnets())

    @property
    def node_address(self) -> IPv4Address:
        """Where the EPC finds the eNB, and where subscribers find the node."""
        return self.subnet[257]

    @property
    def epc_address(self) -> IPv4Address:
        return self.subnet[258]

    def sample_ports(self, imsi: str | None = None) -> tuple[str, str]:
        """The ZeroMQ tx_port and rx_port of a virtual cell's eNB, or of its UE with this IMSI.

        They are abstract sockets, which need no free TCP port and no path short enough to bind.
        """
        enb, ue = (f"ipc://@{self.label(part)}" for part in ("sledge-enb", "sledge-ue"))
        return (f"{ue}-{imsi}-up", f"{ue}-{imsi}-down") if imsi else (enb, ue)

    def label(self, part: str) -> str:
        """A name for a device or namespace. It includes the subnet, so it is unique on the host."""
        return f"{part}-{self.subnet.network_address.packed[:3].hex()}"


def unit_id(node: str, radio: str, part: str) -> UnitId:
    """One part, such as "enb", of the cell on the radio with this address."""
    return UnitId(node, f"{part}-{radio}")


def lte_radios(testbed: Testbed, node: str) -> list[Radio]:
    return [radio for radio in testbed.nodes[node].radios if radio.serves("lte")]


def lte_radio_ids(testbed: Testbed) -> list[RadioId]:
    return [(node, radio.address) for node in testbed.nodes for radio in lte_radios(testbed, node)]


def most_cells(settings: LteSection) -> int:
    return min(settings.network.num_addresses // CELL_ADDRESSES, PCIS)


def number_cells(testbed: Testbed, running: Mapping[RadioId, int]) -> dict[RadioId, Cell]:
    """A cell for each radio, with a PCI of its own.

    A running cell keeps its number. A new cell's number is a hash of its testbed, node and radio,
    so it rarely collides with a cell added later, or with another testbed on the same machine.
    """
    count = testbed.settings(LteSection).network.num_addresses // CELL_ADDRESSES
    cells: dict[RadioId, Cell] = {}
    pcis = set()
    turns = {radio_id: turn for turn, radio_id in enumerate(sorted(lte_radio_ids(testbed)))}
    for radio_id in sorted(turns, key=lambda radio_id: radio_id not in running):
        node, address = radio_id
        digest = hashlib.sha256(f"{testbed.name} {node} {address}".encode()).digest()
        number = running.get(radio_id, int.from_bytes(digest)) % count
        while number % PCIS in pcis:
            number = (number + 1) % count
        pcis.add(number % PCIS)
        machine, settings = testbed.nodes[node], testbed.settings(LteSection, node)
        turn = turns[radio_id], len(turns)
        cells[radio_id] = Cell(node, machine, machine.radio(address), settings, number, turn)
    return cells
