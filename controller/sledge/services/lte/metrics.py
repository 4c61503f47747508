"""The samples of LTE slices."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sledge.hosts import Observed, Process
from sledge.services.lte.reports import Report, connected
from sledge.services.lte.slicing import slicings
from sledge.services.service import Metric, Sample

BLOCKS = Metric("sledge_slice_resource_blocks", "Resource blocks in the slice's masks.")
ENFORCED = Metric("sledge_slice_resource_blocks_enforced", "Whether the eNB obeys the masks.")
USED = Metric("sledge_slice_resource_blocks_used", "Resource blocks granted in the mean subframe.")
UES = Metric("sledge_slice_connected_ues", "Subscribers of the slice that are connected.")
THROUGHPUT = Metric("sledge_slice_throughput_bytes_per_second", "The slice's MAC throughput.")
UE_THROUGHPUT = Metric("sledge_ue_throughput_bytes_per_second", "A subscriber's MAC throughput.")


@dataclass
class _Holding:
    """One slice on one node, over all of that node's cells."""

    blocks: int = 0
    enforced: bool = True
    ues: list[tuple[str, Report]] = field(default_factory=list)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    for (name, node), holding in _holdings(observed).items():
        labels = {"slice": name, "node": node}
        yield BLOCKS(holding.blocks, **labels)
        yield ENFORCED(int(holding.enforced), **labels)
        if holding.enforced:  # a stock eNB reports neither IMSIs nor RB use
            yield from _traffic(holding.ues, labels)


def _holdings(observed: Sequence[Observed]) -> dict[tuple[str, str], _Holding]:
    cells = slicings(each.unit for each in observed)
    holdings: dict[tuple[str, str], _Holding] = defaultdict(_Holding)
    for each in observed:
        unit = each.unit
        is_enb = isinstance(unit, Process) and unit.program == "srsenb"
        if not (is_enb and each.running and (slicing := cells.get(unit.group))):
            continue
        reports = {ue.imsi: ue for ue in connected(each.tails)}
        for seat in slicing.seats:
            holding = holdings[seat.slice, unit.node]
            holding.blocks += sum(slicing.grains(seat))
            holding.enforced = slicing.enforced
            holding.ues += ((n, reports[i]) for n, i in seat.subscribers.items() if i in reports)
    return holdings


def _traffic(ues: Sequence[tuple[str, Report]], labels: dict[str, str]) -> Iterator[Sample]:
    yield UES(len({name for name, _ in ues}), **labels)
    yield USED(sum(ue.resource_blocks for _, ue in ues), **labels)
    for direction in ("downlink", "uplink"):
        rates: dict[str, float] = defaultdict(float)
        for name, ue in ues:
            rates[name] += getattr(ue, direction)
        yield THROUGHPUT(sum(rates.values()), direction=direction, **labels)
        for name, rate in rates.items():
            yield UE_THROUGHPUT(rate, subscriber=name, direction=direction, **labels)
