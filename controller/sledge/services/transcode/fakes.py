"""ffmpeg as the mock imitates it."""

from collections.abc import Mapping

from sledge.hosts import Container, Imitation, Scene
from sledge.services.transcode.settings import FRAME_RATE


class FakeFfmpeg(Imitation):
    """An ffmpeg that encodes a fixed number of frames for each second of CPU that it gets."""

    FRAMES_PER_CPU_SECOND = 60

    def load(self, scene: Scene) -> float:
        paced = isinstance(scene.unit, Container) and "-re" in scene.unit.argv
        return FRAME_RATE / self.FRAMES_PER_CPU_SECOND if paced else float("inf")

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        frames = int(scene.cpu_seconds * self.FRAMES_PER_CPU_SECOND)
        return {"stdout": f"frame={frames}\nprogress=continue\n"}
