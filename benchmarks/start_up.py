"""`validate` and `plan --dry-run` on Arena, from Python's start to its exit, beside the release.

python -m benchmarks.start_up
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.timing import RELEASE, environments, medians, run
from tests.rigs.cli import PROJECT

ROUNDS = 15
TARGET_SPEEDUP = 2
COMMANDS = {"validate": [], "plan": ["--dry-run"]}


def main() -> int:
    speedups = []
    with tempfile.TemporaryDirectory() as scratch:
        versions = environments(Path(scratch))
        # The release's Arena, since today's may have keys that the release refuses.
        arena = Path(scratch, "testbed.yaml")
        show = ["git", "-C", PROJECT, "show", f"{RELEASE}:testbed.yaml"]
        arena.write_bytes(subprocess.check_output(show))
        for command, flags in COMMANDS.items():
            arguments = [command, arena, *flags]
            jobs = {name: partial(run, each, *arguments) for name, each in versions.items()}
            release, ours = medians(jobs, ROUNDS).values()
            speedups.append(release.wall / ours.wall)
            print(
                f"{command:8}  release: {release}   this tree: {ours}   "
                f"{speedups[-1]:.2f} times as quick, {release.cpu / ours.cpu:.2f} in CPU"
            )
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(min(speedups) < TARGET_SPEEDUP)


if __name__ == "__main__":
    sys.exit(main())
