"""Warnings about a plan: pending moves, restarts for a SIM, stranded phones and weak RBs."""

from collections.abc import Iterator, Mapping, Sequence

from sledge.hosts import Process, Unit, UnitId
from sledge.services.cellular.cell import number_cells
from sledge.services.lte.health import RECONNECT
from sledge.services.lte.reports import connected, scheduled_numbers
from sledge.services.lte.settings import LteCell, LteSection
from sledge.services.lte.slicing import Slicing, running_cells, slicings_by_radio
from sledge.services.lte.units import unknown_sims
from sledge.services.service import Situation

_Cells = Sequence[tuple[LteCell, Slicing]]


def plan_warnings(situation: Situation, units: Sequence[Unit]) -> Iterator[str]:
    planned = slicings_by_radio(units)
    numbers = {at: each.cell for at, each in planned.items()}
    numbered = number_cells(situation.testbed, LteSection, numbers)
    cells = [(numbered[at], slicing) for at, slicing in planned.items()]
    on_air = [(cell, slicing) for cell, slicing in cells if not cell.radio.virtual]
    yield from _restarts_for_sims(situation, cells)
    yield from _pending_moves(situation, on_air, {unit.id: unit.digest for unit in units})
    yield from _stranded_phones(situation, on_air)
    yield from _mostly_low_blocks(cells)


def _restarts_for_sims(situation: Situation, cells: _Cells) -> Iterator[str]:
    running = {unit.id: unit for unit in situation.running if isinstance(unit, Process)}
    for cell, slicing in cells:
        epc = running.get(cell.unit("epc"))
        if epc and (names := unknown_sims(cell, slicing, epc)):
            yield (
                f"The cell on {cell.node} restarts to load the SIM of {', '.join(names)}, which "
                "drops all of its UEs. To avoid that, list spare SIMs before a cell starts."
            )


def _pending_moves(
    situation: Situation, cells: _Cells, digests: Mapping[UnitId, str]
) -> Iterator[str]:
    """Warn of phones that stay in their old slice until they reconnect.

    Software UEs need no warning, since they are restarted to move them.
    """
    sims = situation.testbed.subscribers
    names = {sim.imsi: name for name, sim in sims.items()}
    planned = {cell.group: slicing for cell, slicing in cells}
    for enb, _ in running_cells(situation.observed):
        group = [each for each in situation.observed if each.unit.group == enb.unit.group]
        stays = all(
            each.healthy and digests.get(each.unit.id) == each.unit.digest
            for each in group
            if each is enb or each.unit.name == enb.unit.note["epc"]
        )
        if not (stays and (slicing := planned.get(enb.unit.group or ""))):
            continue
        scheduled = scheduled_numbers(enb.tails)
        owners = {part.number: part.slice for part in slicing.slices}
        for ue in connected(enb.tails):
            now, wanted = scheduled.get(ue.rnti), slicing.numbers.get(ue.imsi or "")
            old, new = owners.get(now or 0), owners.get(wanted or 0)
            if ue.imsi and now is not None and old != new:
                move = f"to {new}" if new else f"out of {old}"
                meanwhile = f"uses the RBs of {old}" if old else "gets no RBs"
                yield (
                    f"The move of {names.get(ue.imsi, ue.imsi)} {move} on {enb.unit.node} is "
                    f"pending, and meanwhile it {meanwhile}. {RECONNECT} "
                    f"`apply --restart {new or old}` moves it now, but drops all of the cell's UEs."
                )


def _mostly_low_blocks(cells: _Cells) -> Iterator[str]:
    """Warn of a slice that has most of its RBs in the groups that SCOPE skips in some subframes."""
    for cell, slicing in cells:
        if "use_low_rbs" in cell.settings.model_fields_set or not slicing.enforced:
            continue
        for part in slicing.slices:
            low, held = slicing.low_blocks(part), sum(slicing.grains(part))
            if 2 * low > held:
                yield (
                    f"{low} of the {held} RBs of {part.slice} on {cell.node} are the cell's "
                    "lowest, which carry less data. Set lte.use_low_rbs to false to give those to "
                    "no slice, or to true to keep this."
                )


def _stranded_phones(situation: Situation, cells: _Cells) -> Iterator[str]:
    """Warn of a slice that has only some of a cluster's cells.

    A phone on another cell gets no RBs and no rejection, so it stays there. `validation` warns of
    clusters in which the slice has no cell at all.
    """
    sims = situation.testbed.subscribers
    slices = {part.slice: part.subscribers for _, slicing in cells for part in slicing.slices}
    for name, subscribers in sorted(slices.items()):
        exposed = {
            (cell.node, each)
            for cell, slicing in cells
            if slicing.enforced and all(part.slice != name for part in slicing.slices)
            if cell.machine.cluster in situation.testbed.slices[name].demand
            for each in subscribers
            if sims[each].cluster in (None, cell.machine.cluster)
        }
        if exposed:
            nodes, phones = (", ".join(sorted(set(each))) for each in zip(*exposed, strict=True))
            yield (
                f"{name} is missing from a cell on {nodes}, where {phones} would be stranded with "
                "no service. Hold each phone to the carrier of a cell that has its slice."
            )
