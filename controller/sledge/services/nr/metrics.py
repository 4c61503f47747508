"""The metrics of NR slices, from each cell's policy and the status of its agent."""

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
from sledge.services.nr.findings import status_of
from sledge.services.nr.policy import policy_of
from sledge.services.service import Sample

CHART = Chart(
    "nr",
    "NR resource blocks and throughput",
    "The RBs of each slice, stacked by node, and its downlink and uplink, stacked by UE. "
    "Compare the paper's Fig. 13.",
    of=BLOCKS.name,
    panels=(BLOCKS_PANEL, throughput_panel("downlink"), throughput_panel("uplink")),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    parts = []
    for agent in observed:
        node, group = agent.unit.node, agent.unit.group
        status = status_of(agent)
        if not (status and (policy := policy_of(group, (each.unit for each in observed)))):
            continue
        clocks = (radio_clock(each.tails) for each in observed if each.unit.group == group)
        if clock := next(filter(None, clocks), None):
            yield RADIO_TIME(clock[-1][1], node=node, radio=policy.radio)
        connected = {} if status.broken else {(ue.imsi, ue.sd): ue for ue in status.ues}
        for part in policy.slices:
            ues = [
                UeTraffic(name, ue.downlink, ue.uplink, ue.blocks)
                for name, imsi in part.subscribers.items()
                if (ue := connected.get((imsi, part.sd)))
            ]
            enforced = not status.broken and all(sd != part.sd for sd, _ in status.doubts)
            blocks = policy.enforced_blocks(part)
            parts.append(SliceInCell(part.slice, node, blocks, enforced, bool(clock), ues))
    yield from slice_samples(parts)
