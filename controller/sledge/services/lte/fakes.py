"""Fakes of srsepc, srsenb and srsue for the mock. Every UE downloads without pause."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import cast

from sledge.hosts import Imitation, Process, Scene
from sledge.services.lte import costs, reports
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.masks import IMSI_MAP, SLICE_NUMBERS, mask_file, read_imsi_map, read_mask
from sledge.services.lte.units import SCOPE_SETTINGS
from sledge.testbed.fields import GIPS_PER_CORE

_DOWNLINK_PER_BLOCK = 0.68  # Mbit/s, at the top modulation and one antenna
_ACKNOWLEDGEMENTS = 0.02  # of the downlink
_FIRST_RNTI = 70
_ROW = (
    "{time},{ues},{imsi},{rnti},,1,{number},{blocks},1,0,,28,1000,40000,{downlink:.6g},1000,0,15,,"
    "18,100,0,{uplink:.6g},100,0,0,113,30,,{requested},{granted},,0,0,0,1\n"
)


class Epc(Imitation):
    """A fake srsepc."""

    def start(self, scene: Scene) -> bool:
        scene.say("---  Software Radio Systems EPC  ---\n\nHSS Initialized.\nSP-GW Initialized.\n")
        return True


class Ue(Imitation):
    """A fake srsue."""

    def start(self, scene: Scene) -> bool:
        scene.say("Attaching UE...\nRRC Connected\nNetwork attach successful.\n")
        return True


class Enb(Imitation):
    """A fake srsenb, which reads SCOPE's masks and writes its metrics files."""

    def start(self, scene: Scene) -> bool:
        scene.say("---  Software Radio Systems LTE eNodeB  ---\n\n")
        if _is_scope(scene):
            scene.say("Network slicing enabled with up to 10 tenants\n\n")
        scene.say("==== eNodeB started ===\nType <t> to view trace\nClosing stdin thread.\n")
        epc = scene.unit.note["epc"]
        if any(other.id == (scene.unit.node, epc) for other in scene.others):
            scene.say("Received S1 Setup Request.\nSending S1 Setup Response\n", epc)
        else:
            scene.say("Failed to initiate S1 connection. Attempting reconnection in 10 seconds\n")
        masks = (_read(scene, mask_file(number)) for number in SLICE_NUMBERS)
        return not (_is_scope(scene) and any(m is not None and m[:1] in "\n" for m in masks))

    def load(self, scene: Scene) -> float:
        blocks = sum(_blocks(scene, number) for number in SLICE_NUMBERS)
        return costs.IDLE_CORES + blocks * costs.GIPS_PER_BLOCK / GIPS_PER_CORE

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        if not _is_scope(scene):
            return {}
        numbers = _subscribers_in_range(scene)
        sharers = Counter(numbers.values())
        blocks = {number: _blocks(scene, number) for number in sharers}
        texts = {reports.MEMBERS.format(number): "" for number in sharers}
        for rnti, (imsi, number) in enumerate(numbers.items(), _FIRST_RNTI):
            share = blocks[number] / sharers[number]
            texts[reports.MEMBERS.format(number)] += f"{rnti}::1.00\n"
            texts[reports.ROWS.format(int(imsi))] = _ROW.format(
                time=int(scene.now * 1000),
                ues=len(numbers),
                imsi=int(imsi),
                rnti=rnti,
                number=number,
                blocks=blocks[number],
                downlink=share * _DOWNLINK_PER_BLOCK,
                uplink=max(share * _DOWNLINK_PER_BLOCK * _ACKNOWLEDGEMENTS, 0.1),
                requested=scene.unit.note["prb"] * reports.PERIOD_SECONDS * 1000,
                granted=round(share * reports.PERIOD_SECONDS * 1000),
            )
        return texts


def _is_scope(scene: Scene) -> bool:
    return SCOPE_SETTINGS in cast(Process, scene.unit).files


def _subscribers_in_range(scene: Scene) -> dict[str, int]:
    """A USRP reaches all that are listed, and a virtual radio only its software UE."""
    listed = read_imsi_map(_read(scene, IMSI_MAP) or "")
    if cast(Process, scene.unit).claims:
        return listed
    running = {other.note.get("imsi") for other in scene.others if other.group == scene.unit.group}
    return {imsi: number for imsi, number in listed.items() if imsi in running}


def _blocks(scene: Scene, number: int) -> int:
    groups = read_mask(_read(scene, mask_file(number)) or "")
    sizes = BANDWIDTHS[scene.unit.note["prb"]].groups
    return sum(size for position, size in enumerate(sizes) if position in groups)


def _read(scene: Scene, name: str) -> str | None:
    try:
        return Path(scene.folder.parent, scene.unit.note["masks"], name).read_text()
    except FileNotFoundError:
        return None
