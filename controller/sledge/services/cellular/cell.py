"""A cell: one radio's base station and core, and the identity and addresses that it is given."""

import hashlib
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network
from typing import Any, Generic, TypeVar

from sledge.hosts import Command, Process, UnitId
from sledge.services.cellular.settings import CellSection
from sledge.services.host_programs import python
from sledge.services.service import usable_cpus
from sledge.testbed import Node, Radio, Testbed
from sledge.testbed.subscribers import Subscriber

Settings = TypeVar("Settings", bound=CellSection)
RadioId = tuple[str, str]
"""A node, and the address of one of its radios."""

PCIS = 504
CELL_ADDRESSES = 512
"""A /24 for subscribers, as srsepc requires, then a /24 for the link to the node."""
LINE_BUFFERED = ("stdbuf", "-oL")  # some lines would otherwise wait in a buffer until the exit


@dataclass(frozen=True)
class Cell(Generic[Settings]):
    """One radio's base station and core. Its number determines its PCI, id and subnet."""

    node: str
    machine: Node
    radio: Radio
    settings: Settings
    subscribers: Mapping[str, Subscriber]
    """All of the testbed's SIMs."""
    number: int
    turn: tuple[int, int] = (0, 1)
    """Its place among the service's cells, and their count."""

    def unit(self, part: str) -> UnitId:
        return unit_id(self.node, self.radio.address, part)

    @property
    def service(self) -> str:
        return self.settings.key

    @property
    def group(self) -> str:
        return f"{self.service} {self.node} {self.radio.address}"

    @property
    def pci(self) -> int:
        return self.number % PCIS

    @property
    def id(self) -> int:
        """Its base station's id and its tracking area, where 0 is reserved."""
        return self.number + 1

    @cached_property
    def subnet(self) -> IPv4Network:
        return IPv4Network((self.settings.network[self.number * CELL_ADDRESSES], 23))

    @property
    def subscriber_subnet(self) -> IPv4Network:
        return next(self.subnet.subnets())

    @property
    def node_address(self) -> IPv4Address:
        """Where the core finds the base station, and where subscribers find the node."""
        return self.subnet[257]

    @property
    def core_address(self) -> IPv4Address:
        return self.subnet[258]

    def label(self, part: str) -> str:
        """A name for a device or namespace. It includes the subnet, so it is unique on the host."""
        return f"{part}-{self.subnet.network_address.packed[:3].hex()}"

    def process(self, part: str, program: str, *argv: str) -> Process:
        """A unit of the cell's group that runs as root, with the section's variables."""
        return Process(
            node=self.node,
            name=self.unit(part).name,
            service=self.service,
            group=self.group,
            program=program,
            command=Command(argv, env=dict(self.settings.environment), root=True),
            cpus=usable_cpus(self.machine),
        )

    def host_program(self, name: str, *arguments: str) -> tuple[str, ...]:
        """The command that runs one of our own programs from a unit's folder."""
        return python(self.machine.python, "-m", f"programs.{name}", *arguments)


def unit_id(node: str, radio: str, part: str) -> UnitId:
    """One part, such as "enb", of the cell on the radio with this address."""
    return UnitId(node, f"{part}-{radio}")


def radios_for(testbed: Testbed, service: str, node: str) -> list[Radio]:
    return [radio for radio in testbed.nodes[node].radios if radio.serves(service)]


def radio_ids(testbed: Testbed, service: str) -> list[RadioId]:
    return [(n, radio.address) for n in testbed.nodes for radio in radios_for(testbed, service, n)]


def most_cells(settings: CellSection) -> int:
    return min(settings.network.num_addresses // CELL_ADDRESSES, PCIS)


def number_cells(
    testbed: Testbed, section: type[Settings], running: Mapping[RadioId, int]
) -> dict[RadioId, Cell[Settings]]:
    """A cell for each radio that can serve the section's service, with a PCI of its own.

    A running cell keeps its number. A new cell's number is a hash of its testbed, node and radio,
    so it rarely collides with a cell added later, or with another testbed on the same machine.
    """
    count = testbed.settings(section).network.num_addresses // CELL_ADDRESSES
    cells: dict[RadioId, Cell[Settings]] = {}
    pcis = set()
    turns = {at: turn for turn, at in enumerate(sorted(radio_ids(testbed, section.key)))}
    for radio_id in sorted(turns, key=lambda radio_id: radio_id not in running):
        node, address = radio_id
        digest = hashlib.sha256(f"{testbed.name} {node} {address}".encode()).digest()
        number = running.get(radio_id, int.from_bytes(digest)) % count
        while number % PCIS in pcis:
            number = (number + 1) % count
        pcis.add(number % PCIS)
        machine, settings = testbed.nodes[node], testbed.settings(section, node)
        radio, turn = machine.radio(address), (turns[radio_id], len(turns))
        cells[radio_id] = Cell(node, machine, radio, settings, testbed.subscribers, number, turn)
    return cells


def choose_cells(
    sims: Mapping[str, Subscriber],
    cells: Mapping[RadioId, Cell[Any]],
    before: Mapping[RadioId, Collection[str]],
) -> dict[str, RadioId]:
    """Choose a cell in its own cluster for each software UE, or phone on the mock.

    A UE keeps the cell that it is in `before`. A new one prefers a virtual cell, and then the
    emptiest. This does not bind a real phone, which picks its own.
    """
    chosen: dict[str, RadioId] = {}
    phones: Counter[RadioId] = Counter()
    for name, sim in sorted(sims.items()):
        choices = [
            (name not in before.get(at, ()), not cell.radio.virtual, phones[at], at)
            for at, cell in cells.items()
            if sim.cluster in (None, cell.machine.cluster)
        ]
        if choices:
            chosen[name] = min(choices)[-1]
            phones[chosen[name]] += 1
    return chosen
