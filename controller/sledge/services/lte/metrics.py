"""The metrics of LTE slices, computed from the masks and from SCOPE's reports on each UE."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from sledge.hosts import Observed
from sledge.services.charts import MEGABITS, Chart, ChartPanel
from sledge.services.lte.reports import UeReport, connected, radio_clock
from sledge.services.lte.slicing import running_cells
from sledge.services.service import Metric, Sample

BLOCKS = Metric("sledge_slice_resource_blocks", "Resource blocks in the slice's masks.")
ENFORCED = Metric("sledge_slice_resource_blocks_enforced", "Whether the eNB obeys the masks.")
USED = Metric("sledge_slice_resource_blocks_used", "Resource blocks granted in the mean subframe.")
UES = Metric("sledge_slice_connected_ues", "Subscribers of the slice that are connected.")
THROUGHPUT = Metric("sledge_slice_throughput_bytes_per_second", "The slice's MAC throughput.")
UE_THROUGHPUT = Metric("sledge_ue_throughput_bytes_per_second", "A subscriber's MAC throughput.")
RADIO_TIME = Metric(
    "sledge_cell_radio_seconds_total", "Time that has passed on a virtual radio.", "counter"
)

CHART = Chart(
    "lte",
    "LTE resource blocks and throughput",
    "The RBs in each slice's masks, stacked by node, and its downlink, stacked by UE. "
    "Compare the paper's Fig. 13.",
    of=BLOCKS.name,
    panels=(
        ChartPanel("RBs", BLOCKS.name, stack_by="node", held=True),
        ChartPanel(
            "downlink (Mbit/s)",
            UE_THROUGHPUT.name,
            MEGABITS,
            stack_by="subscriber",
            where={"direction": "downlink"},
            held=True,
        ),
    ),
)


@dataclass
class _SliceOnNode:
    """One slice on one node, over all of that node's cells."""

    blocks: int = 0
    enforced: bool = True
    ues: dict[bool, list[tuple[str, UeReport]]] = field(default_factory=dict)
    """Its connected subscribers, by whether their cell counts in radio time."""


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    totals: dict[tuple[str, str], _SliceOnNode] = defaultdict(_SliceOnNode)
    for enb, slicing in running_cells(observed):
        if clock := radio_clock(enb.tails):
            yield RADIO_TIME(clock[-1][1], node=enb.unit.node, radio=slicing.radio)
        reports = {ue.imsi: ue for ue in connected(enb.tails)}
        for part in slicing.slices:
            total = totals[part.slice, enb.unit.node]
            total.blocks += sum(slicing.grains(part))
            total.enforced = slicing.enforced
            ues = total.ues.setdefault(bool(clock), [])
            ues += ((n, reports[imsi]) for n, imsi in part.subscribers.items() if imsi in reports)

    for (name, node), total in totals.items():
        labels = {"slice": name, "node": node}
        yield BLOCKS(total.blocks, **labels)
        yield ENFORCED(int(total.enforced), **labels)
        if total.enforced:  # a stock eNB reports neither IMSIs nor RB use
            everyone = [*chain(*total.ues.values())]
            yield UES(len({name for name, _ in everyone}), **labels)
            yield USED(sum(ue.resource_blocks for _, ue in everyone), **labels)
            for virtual, ues in total.ues.items():
                yield from _throughput(ues, labels | {"time": "radio"} if virtual else labels)


def _throughput(ues: Sequence[tuple[str, UeReport]], labels: dict[str, str]) -> Iterator[Sample]:
    for direction in ("downlink", "uplink"):
        rates: dict[str, float] = defaultdict(float)
        for name, ue in ues:
            rates[name] += getattr(ue, direction)
        yield THROUGHPUT(sum(rates.values()), direction=direction, **labels)
        for name, rate in rates.items():
            yield UE_THROUGHPUT(rate, subscriber=name, direction=direction, **labels)
