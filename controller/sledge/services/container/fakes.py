"""Any image, as the mock imitates it."""

import math
from collections.abc import Mapping

from sledge.hosts import Container, Imitation, Scene


class FakeImage(Imitation):
    """A program that uses all of its quota, and leaves one small file of results."""

    CPU_SECONDS = 5
    """The length of a job that runs once."""

    def start(self, scene: Scene) -> bool:
        scene.say("This container is simulated: the mock runs no image.\n")
        return True

    def load(self, scene: Scene) -> float:
        return math.inf

    def work(self, scene: Scene) -> float:
        once = isinstance(scene.unit, Container) and scene.unit.once
        return self.CPU_SECONDS if once else math.inf

    def results(self, scene: Scene) -> Mapping[str, str]:
        return {"simulated.txt": f"Simulated results of {scene.unit.shares[0].slice}.\n"}
