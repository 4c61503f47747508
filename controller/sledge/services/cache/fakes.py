"""The caching proxy as the mock imitates it."""

import re
from collections.abc import Mapping

from sledge.hosts import Imitation, Process, Scene
from sledge.services.cache.programs.stats import STATS_FILE, CacheStats

_REQUESTS_PER_SECOND = 20
_HIT_RATIO = 0.75
_OBJECT_BYTES = 500_000


class FakeProxy(Imitation):
    """A cache that gets requests at a constant rate, and stores a new object on every miss."""

    def start(self, scene: Scene) -> bool:
        assert isinstance(scene.unit, Process)
        if origin := re.search(r"server (\S+\.invalid:\d+);", scene.unit.files["nginx.conf"]):
            scene.say(f'nginx stopped: host not found in upstream "{origin[1]}"\n')
            return False
        scene.say("[notice] 1#1: start worker processes\n")
        return True

    def outputs(self, scene: Scene) -> Mapping[str, str]:
        assert isinstance(scene.unit, Process)
        try:
            granted = int((scene.folder / scene.unit.command.argv[-1]).read_bytes())
        except (OSError, ValueError):
            return {}
        requests = _REQUESTS_PER_SECOND * scene.age
        hits, misses = int(requests * _HIT_RATIO), int(requests * (1 - _HIT_RATIO))
        stored = min(misses * _OBJECT_BYTES, granted)
        return {STATS_FILE: CacheStats(stored, hits, misses, origin_fails=False).encode()}
