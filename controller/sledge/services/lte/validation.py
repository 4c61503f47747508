"""Checks across the LTE keys of a testbed, each of which is valid alone."""

from collections.abc import Iterator

from sledge.errors import KeyPath, Mistake, suggest
from sledge.services.lte.cell import lte_radio_ids, lte_radios, most_cells
from sledge.services.lte.settings import LteSection
from sledge.testbed import Testbed


def find_mistakes(testbed: Testbed) -> Iterator[Mistake]:
    shared = testbed.settings(LteSection)
    clusters = {node.cluster for node in testbed.nodes.values()}
    owners: dict[str, str] = {}
    for name, subscriber in shared.subscribers.items():
        if (owner := owners.setdefault(subscriber.imsi, name)) != name:
            yield Mistake(("lte", "subscribers", name, "imsi"), f"is also the IMSI of {owner}")
        if subscriber.cluster and subscriber.cluster not in clusters:
            hint = suggest(subscriber.cluster, clusters)
            cause = f'there is no cluster "{subscriber.cluster}".{hint}'
            yield Mistake(("lte", "subscribers", name, "cluster"), cause)
    if len(lte_radio_ids(testbed)) > most_cells(shared):
        cause = f"has room for {most_cells(shared)} cells, and more radios have the lte role"
        yield Mistake(("lte", "network"), cause)
    by_node = (_node_mistakes(testbed, node) for node in testbed.nodes)
    yield from dict.fromkeys(mistake for mistakes in by_node for mistake in mistakes)


def _node_mistakes(testbed: Testbed, node: str) -> Iterator[Mistake]:
    if not lte_radios(testbed, node):
        return
    settings = testbed.settings(LteSection, node)
    if settings.earfcn is None:
        cause = "is missing. LTE uses licensed spectrum, so give a channel that you may transmit on"
        yield Mistake(("lte", "earfcn"), cause)
    if not (settings.enforced or settings.accept_unenforced_shares):
        inherited = settings.stack == testbed.settings(LteSection).stack
        section: KeyPath = ("lte",) if inherited else ("nodes", node, "lte")
        cause = (
            f"{settings.stack} cannot hold a slice to its RBs. "
            "Use scope, or add accept_unenforced_shares: true"
        )
        yield Mistake((*section, "stack"), cause)
    for index, radio in enumerate(testbed.nodes[node].radios):
        if radio.model == "n210" and radio.serves("lte"):
            cause = "an N210 cannot serve lte: no LTE sample rate divides its 100 MHz clock"
            yield Mistake(("nodes", node, "radios", index, "roles"), cause)
