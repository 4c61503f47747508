"""The metrics of LTE slices, computed from the masks and from SCOPE's reports on each UE."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sledge.hosts import Observed, Process
from sledge.services.lte.reports import UeReport, connected
from sledge.services.lte.slicing import slicings
from sledge.services.service import Metric, Sample

BLOCKS = Metric("sledge_slice_resource_blocks", "Resource blocks in the slice's masks.")
ENFORCED = Metric("sledge_slice_resource_blocks_enforced", "Whether the eNB obeys the masks.")
USED = Metric("sledge_slice_resource_blocks_used", "Resource blocks granted in the mean subframe.")
UES = Metric("sledge_slice_connected_ues", "Subscribers of the slice that are connected.")
THROUGHPUT = Metric("sledge_slice_throughput_bytes_per_second", "The slice's MAC throughput.")
UE_THROUGHPUT = Metric("sledge_ue_throughput_bytes_per_second", "A subscriber's MAC throughput.")


@dataclass
class _SliceOnNode:
    """One slice on one node, over all of that node's cells."""

    blocks: int = 0
    enforced: bool = True
    ues: list[tuple[str, UeReport]] = field(default_factory=list)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    for (name, node), total in _slices_on_nodes(observed).items():
        labels = {"slice": name, "node": node}
        yield BLOCKS(total.blocks, **labels)
        yield ENFORCED(int(total.enforced), **labels)
        if total.enforced:  # a stock eNB reports neither IMSIs nor RB use
            yield from _traffic(total.ues, labels)


def _slices_on_nodes(observed: Sequence[Observed]) -> dict[tuple[str, str], _SliceOnNode]:
    cells = slicings(each.unit for each in observed)
    totals: dict[tuple[str, str], _SliceOnNode] = defaultdict(_SliceOnNode)
    for each in observed:
        unit = each.unit
        is_enb = isinstance(unit, Process) and unit.program == "srsenb"
        if not (is_enb and each.running and (slicing := cells.get(unit.group))):
            continue
        reports = {ue.imsi: ue for ue in connected(each.tails)}
        for part in slicing.slices:
            total = totals[part.slice, unit.node]
            total.blocks += sum(slicing.grains(part))
            total.enforced = slicing.enforced
            total.ues += ((n, reports[i]) for n, i in part.subscribers.items() if i in reports)
    return totals


def _traffic(ues: Sequence[tuple[str, UeReport]], labels: dict[str, str]) -> Iterator[Sample]:
    yield UES(len({name for name, _ in ues}), **labels)
    yield USED(sum(ue.resource_blocks for _, ue in ues), **labels)
    for direction in ("downlink", "uplink"):
        rates: dict[str, float] = defaultdict(float)
        for name, ue in ues:
            rates[name] += getattr(ue, direction)
        yield THROUGHPUT(sum(rates.values()), direction=direction, **labels)
        for name, rate in rates.items():
            yield UE_THROUGHPUT(rate, subscriber=name, direction=direction, **labels)
