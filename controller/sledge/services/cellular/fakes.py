"""Fakes, for the mock, of the programs that LTE and NR cells share."""

from collections.abc import Mapping
from typing import cast

from sledge.hosts import Imitation, Process, Scene

_ATTACHED = {"lte": "Network attach successful.", "nr": "PDU Session Establishment successful."}


class Ue(Imitation):
    """A fake srsue."""

    def start(self, scene: Scene) -> bool:
        scene.say(f"Attaching UE...\nRRC Connected\n{_ATTACHED[scene.unit.service]}\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        return dict.fromkeys(cast(Process, scene.unit).watch, "")


class SampleBroker(Imitation):
    """A fake sample broker, whose radio time keeps pace with the mock's clock."""

    def start(self, scene: Scene) -> bool:
        scene.say("The broker is listening.\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        return clock(scene)


class Traffic(Imitation):
    """A fake of either end of an endless download or upload."""

    def start(self, scene: Scene) -> bool:
        scene.say("Ready.\n")
        return True


IMITATIONS = {
    "srsue": Ue(),
    "sample broker": SampleBroker(),
    **dict.fromkeys(["file server", "download", "upload"], Traffic()),
}


def clock(scene: Scene) -> dict[str, str]:
    """The broker's clock over the last second, for a unit that watches it."""
    now = int(scene.now * 1000)
    text = f"{now - 1000} {scene.age:.6f}\n{now} {scene.age + 1:.6f}\n"
    return {path: text for path in cast(Process, scene.unit).watch if path.endswith("clock")}
