"""The first apply of 1,200 containers on 120 mock nodes, against 120 containers on 12.

python -m benchmarks.large_apply

Each runs as a command with 8 GB of address space, which a thread for each unit would use up.
"""

import json
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import timed
from tests.rigs.cli import COMMAND, write_testbed
from tests.rigs.labs import node

CONTAINERS_PER_NODE = 10
ADDRESS_SPACE = 8_000_000_000
MOST_RATIO = 12.5
"""Ten times the containers should take about ten times the CPU."""


def write(path: Path, nodes: int) -> Path:
    """Each node is a cluster of its own, and every slice fits."""
    numbers = range(1, nodes + 1)
    return write_testbed(
        path,
        nodes={f"n{i}": node(i, cluster=f"d{i}") for i in numbers},
        slices={
            f"job{i}-{j}": {"service": "container", "image": "job", "demand": {f"d{i}": 0.25}}
            for i in numbers
            for j in range(CONTAINERS_PER_NODE)
        },
    )


def first_apply(file: Path, nodes: int) -> None:
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    with tempfile.TemporaryDirectory() as state:
        command = [*COMMAND, "apply", file, "--dry-run", "--mock-state", state, "--json"]
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 0, done.stderr[-2000:]
    assert len(json.loads(done.stdout)["changes"]) == nodes * CONTAINERS_PER_NODE


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        files = {nodes: write(Path(scratch, f"{nodes}.yaml"), nodes) for nodes in (12, 120)}
        first_apply(files[12], 12)  # so that both find Python's bytecode cached
        small, large = (timed(partial(first_apply, file, n)) for n, file in files.items())
    print(f"12 nodes: {small}   120 nodes: {large}")
    print(f"{large.cpu / small.cpu:.1f} times the CPU (simulated hosts)")
    return int(large.cpu > MOST_RATIO * small.cpu)


if __name__ == "__main__":
    sys.exit(main())
