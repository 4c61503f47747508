"""ffmpeg as the mock imitates it."""

from collections.abc import Mapping
from pathlib import PurePosixPath

from sledge.hosts import Container, Scene
from sledge.services.container.fakes import FakeImage
from sledge.services.transcode.inputs import PLAYLIST_SUFFIXES, Url
from sledge.services.transcode.settings import FRAME_RATE
from sledge.services.transcode.units import X265_MAX_THREADS


class FakeFfmpeg(FakeImage):
    """An ffmpeg that encodes a fixed number of frames for each second of CPU that it gets."""

    FRAMES_PER_CPU_SECOND = 60

    def start(self, scene: Scene) -> bool:
        assert isinstance(scene.unit, Container)
        if error := _error(scene.unit):
            scene.say(f"{error}\n")
        return not error

    def load(self, scene: Scene) -> float:
        paced = isinstance(scene.unit, Container) and "-re" in scene.unit.argv
        return FRAME_RATE / self.FRAMES_PER_CPU_SECOND if paced else float("inf")

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        frames = max(1, int(scene.cpu_seconds * self.FRAMES_PER_CPU_SECOND))
        return {"stdout": f"frame={frames}\nprogress=continue\n"}


def _error(unit: Container) -> str | None:
    """ffmpeg's error for a command that would fail on every host, or None."""
    options = dict(zip(unit.argv, unit.argv[1:], strict=False))  # a repeated option's last value
    source, encoder = options.get("-i", ""), options.get("-c:v")
    sides = [int(side) for side in options.get("-s", "16x16").split("x")]
    url = Url.of(source)
    if url.scheme == "file":
        return f"{source}: No such file or directory"
    if url.is_loopback and unit.network != "host":
        return f"{source}: Connection refused"
    if source in unit.mounts.values() and PurePosixPath(source).suffix in PLAYLIST_SUFFIXES:
        return "Error when loading first segment"
    if encoder == "libx265" and int(options["-threads"]) > X265_MAX_THREADS:
        return "Cannot open libx265 encoder."
    if encoder == "libx265" and min(sides) < 16:
        return f"Image size is too small ({options['-s']})."
    if encoder == "mpeg4" and max(sides) > 8191:
        return "dimensions too large for MPEG-4"
    return None
