"""The radios that serve LTE, and how many cells a testbed has identities and addresses for."""

from sledge.services.lte.settings import LteSection
from sledge.testbed import Radio, Testbed

RadioId = tuple[str, str]
"""A node, and the address of one of its radios."""

PCIS = 504
CELL_ADDRESSES = 512
"""A /24 for subscribers, as srsepc requires, then a /24 for the link to the node."""


def lte_radios(testbed: Testbed, node: str) -> list[Radio]:
    return [radio for radio in testbed.nodes[node].radios if radio.serves("lte")]


def lte_radio_ids(testbed: Testbed) -> list[RadioId]:
    return [(node, radio.address) for node in testbed.nodes for radio in lte_radios(testbed, node)]


def most_cells(settings: LteSection) -> int:
    return min(settings.network.num_addresses // CELL_ADDRESSES, PCIS)
