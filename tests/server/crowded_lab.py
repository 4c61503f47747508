"""A small testbed that four tenants compete for, and a mock that notes what is done on it."""

import math
from collections import Counter

from sledge import MockLab
from tests.rigs.labs import node, tasks
from tests.server.rig import LAB

MEGABYTE = 1_000_000
CORES = {"a": 5, "b": 3, "c": 5, "d": 5}
"""What each node has to give. One more core is reserved."""
MEMORY = 8000 * MEGABYTE
STORAGE = {"a": 200 * MEGABYTE, "b": 100 * MEGABYTE}
NODES = {
    "a": node(1, memory="8 GB", storage="200 MB"),
    "b": node(2, cores=4, memory="8 GB", storage="100 MB"),
    "c": node(3, "x310", "n210", cluster="d2", memory="8 GB"),
    "d": node(4, "x310", cluster="d2", memory="8 GB"),
}
PRESETS = {
    "small": {"image": "lab/small", "memory": "1 GB", "storage": "1 MB"},
    "large": {"image": "lab/large", "memory": "5 GB", "storage": "60 MB"},
    "job": {"image": "lab/job", "memory": "2 GB", "storage": "60 MB", "once": True},
}
PRIORITIES = {"high": 5, "alpha": 0, "beta": 0, "low": -1}
_GRANTS = {"max_advance": "14d", "non_preemptible": True, "presets": [*PRESETS]}
KEYS = {
    "nodes": NODES,
    "lte": {"earfcn": 3400},
    "wifi": LAB["wifi"],
    "container": {"presets": PRESETS},
    "slices": {},
    "tenants": {
        tenant: _GRANTS | {"priority": priority, "clients": [*LAB["wifi"]["clients"]]}
        for tenant, priority in PRIORITIES.items()
    },
}


def nodes_of(clusters):
    return {name for name, keys in NODES.items() if keys["cluster"] in clusters}


class RecordingLab(MockLab):
    """A mock that looks at its nodes whenever a container is started or resized."""

    def __init__(self, folder):
        super().__init__(folder)
        self.starts = Counter()
        """How often a container was started, by slice."""
        self.excesses = []
        """Each limit that a node has been over, even for a moment."""
        self._results = {}

    def connect(self, endpoint):
        session = super().connect(endpoint)
        exchange = session.call

        def call(request, timeout):
            reply = exchange(request, timeout)
            action = request["args"]["path"].split("/")[-1] if request["op"] == "docker" else None
            if action in ("start", "update") and "error" not in reply:
                self._look(request["site"]["node"], request["args"]["name"], action)
            return reply

        session.call = call
        return session

    def _look(self, node, changed, action):
        running = [(u, task) for _, u, task in tasks(self) if u.node == node and task.record]
        for unit, task in running:
            if unit.name == changed and action == "start":
                self.starts[unit.shares[0].slice] += 1
            if task.results:
                self._results[task.results] = node
        in_use = {task.results for _, task in running}
        left = [path for path, at in self._results.copy().items() if at == node]
        kept = sum(self._size(path) for path in left if path not in in_use)
        reserved = sum(unit.storage or 0 for unit, _ in running)
        uses = {
            "cores": (sum(task.quota for _, task in running) / 100_000, CORES[node]),
            "memory": (sum(task.memory for _, task in running if task.results), MEMORY),
            "storage": (kept + reserved, STORAGE.get(node, math.inf)),
        }
        for resource, (used, limit) in uses.items():
            if used > limit:
                self.excesses.append(f"{node} has {limit} of {resource}, and {used} are in use")

    def _size(self, results):
        """The size of what `fill` has left in a folder of results."""
        try:
            return (self.folder / results / "filler").stat().st_size
        except FileNotFoundError:
            return 0
