"""Fakes of a cell's programs for the mock. A UE downloads without pause, unless it uploads."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sledge.hosts import Imitation, Process, Scene
from sledge.services.cellular.fakes import IMITATIONS as SHARED
from sledge.services.cellular.fakes import clock
from sledge.services.nr import costs
from sledge.services.nr.carrier import blocks_of
from sledge.services.nr.core import FUNCTIONS
from sledge.services.nr.programs.files import POLICY, STATUS, Status, UeStatus

_BYTES_PER_BLOCK = {"down": 0.56e6 / 8, "up": 0.63e6 / 8}  # in a second, as on a virtual FDD cell
_TDD_SHARE = {"down": 2 * 0.65, "up": 2 * 0.3}  # twice the slots, in OCUDU's default pattern
_ACKNOWLEDGEMENTS = 0.04  # of the traffic in the other direction


@dataclass(frozen=True)
class CoreProgram(Imitation):
    """A fake of MongoDB, or of one of Open5GS's functions."""

    greeting: str

    def start(self, scene: Scene) -> bool:
        scene.say(self.greeting)
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        return {"log": (scene.folder / "log").read_text()}


class Gnb(Imitation):
    """A fake gNB, which exits if it finds no AMF."""

    def start(self, scene: Scene) -> bool:
        scene.say("--== OCUDU gNB ==--\n")
        if not any(each.program == "open5gs-amfd" for each in _cell(scene)):
            scene.say("OCUDU ERROR: CU-CP failed to connect to AMF\n")
            return False
        scene.say("N2: Connection to AMF completed\n==== gNB started ===\n")
        return True

    def load(self, scene: Scene) -> float:
        blocks = sum(part["blocks"] for part in _slices(scene))
        return costs.IDLE_CORES + blocks * costs.CORES_PER_BLOCK

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        return clock(scene)


class Agent(Imitation):
    """A fake agent, whose gNB obeys the policy file at once."""

    def start(self, scene: Scene) -> bool:
        scene.say("The policy is in force.\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        digest = hashlib.sha256(_policy(scene).encode()).hexdigest()
        return {STATUS: Status([*_ues(scene)], digest).text()}


def _function(name: str) -> CoreProgram:
    lines = [f"[app] INFO: {name.upper()} initialize...done"]
    lines += [] if name in ("nrf", "upf") else ["[sbi] INFO: NF registered [Heartbeat:10s]"]
    lines += ["[smf] INFO: PFCP associated"] if name == "smf" else []
    return CoreProgram("".join(f"{line}\n" for line in lines))


IMITATIONS: Mapping[str, Imitation] = {
    "mongod": CoreProgram('{"c":"NETWORK","msg":"Waiting for connections"}\n'),
    **{f"open5gs-{name}d": _function(name) for name in FUNCTIONS},
    "gnb": Gnb(),
    "NR agent": Agent(),
    **SHARED,
}


def _cell(scene: Scene) -> list[Process]:
    return [each for each in scene.others if each.group == scene.unit.group]


def _policy(scene: Scene) -> str:
    path = scene.folder.with_name(f"policy-{scene.unit.name.partition('-')[2]}") / POLICY
    return path.read_text() if path.exists() else ""


def _slices(scene: Scene) -> list[dict[str, Any]]:
    """The slices of the policy file, each with its `blocks`."""
    agent = next((each for each in _cell(scene) if each.program == "NR agent"), None)
    try:
        prbs = json.loads(agent.files["agent.json"])["prbs"] if agent else 0
        return [p | {"blocks": blocks_of(p["ratio"], prbs)} for p in json.loads(_policy(scene))]
    except (KeyError, TypeError, ValueError):
        return []


def _ues(scene: Scene) -> Iterator[UeStatus]:
    if not (gnb := next((each for each in _cell(scene) if each.program == "gnb"), None)):
        return
    tdd = "common_scs: 30" in gnb.files["gnb.yaml"]
    names = {each.name for each in scene.others if each.node == scene.unit.node}
    software = {
        each.note["imsi"]: f"upload-{each.note['subscriber']}" in names
        for each in scene.others
        if each.program == "srsue" and each.note.get("cell") == scene.unit.group
    }
    for part in _slices(scene):
        # Only the gNB of a USRP has a claim, and there every phone is switched on.
        here = (imsi for imsi in part["sims"] if imsi not in part["elsewhere"])
        imsis = [imsi for imsi in here if gnb.claims or imsi in software]
        for imsi in imsis:
            blocks, side = part["blocks"] / len(imsis), "up" if software.get(imsi) else "down"
            rate = blocks * _BYTES_PER_BLOCK[side] * (_TDD_SHARE[side] if tdd else 1)
            down, up = (1, _ACKNOWLEDGEMENTS) if side == "down" else (_ACKNOWLEDGEMENTS, 1)
            yield UeStatus(imsi, part["sd"], rate * down, rate * up, blocks * down)
