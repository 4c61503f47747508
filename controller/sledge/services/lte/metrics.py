"""The metrics of LTE slices, computed from the masks and from SCOPE's reports on each UE."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Observed
from sledge.services.cellular.clock import radio_clock
from sledge.services.cellular.metrics import (
    BLOCKS,
    BLOCKS_PANEL,
    RADIO_TIME,
    SliceInCell,
    UeTraffic,
    slice_samples,
    throughput_panel,
)
from sledge.services.charts import Chart
from sledge.services.lte.reports import connected
from sledge.services.lte.slicing import running_cells
from sledge.services.service import Sample

CHART = Chart(
    "lte",
    "LTE resource blocks and throughput",
    "The RBs in each slice's masks, stacked by node, and its downlink, stacked by UE. "
    "Compare the paper's Fig. 13.",
    of=BLOCKS.name,
    panels=(BLOCKS_PANEL, throughput_panel("downlink")),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    parts = []
    for enb, slicing in running_cells(observed):
        node, enforced = enb.unit.node, slicing.enforced
        if clock := radio_clock(enb.tails):
            yield RADIO_TIME(clock[-1][1], node=node, radio=slicing.radio)
        reports = {ue.imsi: ue for ue in connected(enb.tails)}
        for part in slicing.slices:
            ues = [
                UeTraffic(name, ue.downlink, ue.uplink, ue.resource_blocks)
                for name, imsi in part.subscribers.items()
                if (ue := reports.get(imsi))
            ]
            known = ues if enforced else None  # a stock eNB reports neither IMSIs nor RB use
            blocks = sum(slicing.grains(part))
            parts.append(SliceInCell(part.slice, node, blocks, enforced, bool(clock), known))
    yield from slice_samples(parts)
