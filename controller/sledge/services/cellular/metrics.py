"""The metrics of LTE and NR slices, and their chart."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sledge.services.charts import MEGABITS, ChartPanel
from sledge.services.service import Metric, Sample

BLOCKS = Metric("sledge_slice_resource_blocks", "Resource blocks that the slice holds.")
ENFORCED = Metric("sledge_slice_resource_blocks_enforced", "Whether the cell holds it to them.")
USED = Metric("sledge_slice_resource_blocks_used", "Downlink resource blocks in the mean slot.")
UES = Metric("sledge_slice_connected_ues", "Subscribers of the slice that are connected.")
THROUGHPUT = Metric("sledge_slice_throughput_bytes_per_second", "The slice's MAC throughput.")
UE_THROUGHPUT = Metric("sledge_ue_throughput_bytes_per_second", "A subscriber's MAC throughput.")
RADIO_TIME = Metric(
    "sledge_cell_radio_seconds_total", "Time that has passed on a virtual radio.", "counter"
)

BLOCKS_PANEL = ChartPanel("RBs", BLOCKS.name, stack_by="node", held=True)


def throughput_panel(direction: str) -> ChartPanel:
    return ChartPanel(
        f"{direction} (Mbit/s)",
        UE_THROUGHPUT.name,
        MEGABITS,
        stack_by="subscriber",
        where={"direction": direction},
        held=True,
    )


class UeTraffic(NamedTuple):
    """A connected subscriber's bytes per second, and its downlink RBs in the mean slot."""

    subscriber: str
    downlink: float
    uplink: float
    resource_blocks: float


@dataclass(frozen=True)
class SliceInCell:
    """What one slice holds and uses in one cell."""

    slice: str
    node: str
    blocks: int
    enforced: bool
    virtual: bool
    """Whether its rates are per second of radio time."""
    ues: Sequence[UeTraffic] | None
    """None if the base station does not say which UE is whose."""


def slice_samples(parts: Iterable[SliceInCell]) -> Iterator[Sample]:
    """The samples of each slice on each node, summed over that node's cells."""
    by_node: dict[tuple[str, str], list[SliceInCell]] = defaultdict(list)
    for part in parts:
        by_node[part.slice, part.node].append(part)
    for (name, node), cells in by_node.items():
        labels = {"slice": name, "node": node}
        yield BLOCKS(sum(each.blocks for each in cells), **labels)
        yield ENFORCED(int(all(each.enforced for each in cells)), **labels)
        if any(each.ues is None for each in cells):
            continue
        everyone = [ue for each in cells for ue in each.ues or ()]
        yield UES(len({ue.subscriber for ue in everyone}), **labels)
        yield USED(sum(ue.resource_blocks for ue in everyone), **labels)
        for virtual in dict.fromkeys(each.virtual for each in cells):
            ues = [ue for each in cells if each.virtual == virtual for ue in each.ues or ()]
            yield from _throughput(ues, labels | {"time": "radio"} if virtual else labels)


def _throughput(ues: Sequence[UeTraffic], labels: dict[str, str]) -> Iterator[Sample]:
    for direction in ("downlink", "uplink"):
        rates: dict[str, float] = defaultdict(float)
        for ue in ues:
            rates[ue.subscriber] += getattr(ue, direction)
        yield THROUGHPUT(sum(rates.values()), direction=direction, **labels)
        for name, rate in rates.items():
            yield UE_THROUGHPUT(rate, subscriber=name, direction=direction, **labels)
