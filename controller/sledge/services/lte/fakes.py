"""Fakes of a cell's programs for the mock. Every UE downloads without pause."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

from sledge.hosts import Imitation, Process, Scene
from sledge.services.cellular.fakes import clock
from sledge.services.lte import costs, reports
from sledge.services.lte.carrier import BANDWIDTHS
from sledge.services.lte.masks import (
    ELSEWHERE,
    IMSI_MAP,
    SLICE_NUMBERS,
    mask_file,
    read_mask,
    read_table,
)
from sledge.services.lte.units import SCOPE_SETTINGS
from sledge.testbed.fields import GIPS_PER_CORE

_DOWNLINK_PER_BLOCK = 0.68  # Mbit/s, at the top modulation and one antenna
_ACKNOWLEDGEMENTS = 0.02  # of the downlink
_FIRST_RNTI = 70
_IDLE_MILLISECONDS = 60_000  # SCOPE's default
_ROW = (
    "{time},{ues},{imsi},{rnti},,1,{number},{blocks},1,0,,28,1000,40000,{downlink:.6g},1000,0,15,,"
    "18,100,0,{uplink:.6g},100,0,0,113,30,,{requested},{granted},,0,0,0,1\n"
)


class _Connection(NamedTuple):
    rnti: int
    number: int
    """The slice number, which SCOPE looks up once for each connection."""
    starved_since: float | None = None


class Epc(Imitation):
    """A fake srsepc."""

    def start(self, scene: Scene) -> bool:
        scene.say("---  Software Radio Systems EPC  ---\n\nHSS Initialized.\nSP-GW Initialized.\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        return {"log": (scene.folder / "log").read_text()}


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
        texts = {"log": (scene.folder / "log").read_text(), **clock(scene)}
        if not _is_scope(scene):
            return texts
        is_usrp = bool(cast(Process, scene.unit).claims)
        connections = _phones(scene) if is_usrp else _software_ues(scene)
        sharers = Counter(each.number for each in connections.values())
        blocks = {number: _blocks(scene, number) for number in sharers}
        texts |= {reports.MEMBERS.format(number): "" for number in sharers}
        for imsi, (rnti, number, _) in connections.items():
            share = blocks[number] / sharers[number]
            texts[reports.MEMBERS.format(number)] += f"{rnti}::1.00\n"
            texts[reports.ROWS.format(int(imsi))] = _ROW.format(
                time=int(scene.now * 1000),
                ues=len(connections),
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


def _software_ues(scene: Scene) -> dict[str, _Connection]:
    # A UE that the first release started has no "cell" in its note, and is in the cell's group.
    ues = (
        other.note
        for other in scene.others
        if other.program == "srsue" and other.note.get("cell", other.group) == scene.unit.group
    )
    return {ue["imsi"]: _Connection(rnti, ue["number"]) for rnti, ue in enumerate(ues, _FIRST_RNTI)}


def _phones(scene: Scene) -> dict[str, _Connection]:
    """The connection of each simulated phone, by IMSI. They are stored in the eNB's folder.

    As in SCOPE, a phone keeps its slice number until it has had no RBs for the idle time. Every
    apply observes the cell before it changes the IMSI map, so a phone connects before it is moved.
    """
    path = scene.folder / "connections.json"
    before = json.loads(path.read_text()) if path.exists() else {}
    timer = re.search(r"rrc_inactivity_timer = (\d+)", cast(Process, scene.unit).files["enb.conf"])
    idle_seconds = (int(timer[1]) if timer else _IDLE_MILLISECONDS) / 1000
    elsewhere = (_read(scene, ELSEWHERE) or "").split()
    connections = {}
    for imsi, (rnti, number, since) in before.items():
        since = None if _blocks(scene, number) else since or scene.now
        if imsi not in elsewhere and (since is None or scene.now - since < idle_seconds):
            connections[imsi] = _Connection(rnti, number, since)
    rnti = max((rnti + 1 for rnti, _, _ in before.values()), default=_FIRST_RNTI)
    for imsi, number in read_table(_read(scene, IMSI_MAP) or "").items():
        if imsi not in connections and imsi not in elsewhere:
            connections[imsi], rnti = _Connection(rnti, number), rnti + 1
    if (now := {imsi: list(each) for imsi, each in connections.items()}) != before:
        path.write_text(json.dumps(now))
    return connections


def _blocks(scene: Scene, number: int) -> int:
    groups = read_mask(_read(scene, mask_file(number)) or "")
    sizes = BANDWIDTHS[scene.unit.note["prb"]].groups
    return sum(size for position, size in enumerate(sizes) if position in groups)


def _read(scene: Scene, name: str) -> str | None:
    try:
        return Path(scene.folder.parent, scene.unit.note["masks"], name).read_text()
    except FileNotFoundError:
        return None
