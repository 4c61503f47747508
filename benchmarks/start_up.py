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

ROUNDS = 61
TARGET_SPEEDUP = 2
COMMANDS = {"validate": [], "plan": ["--dry-run"]}
# What these libraries take by themselves.
FLOOR = """
import gc, os
gc.disable()
os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"
import pydantic, typer, yaml
class Model(pydantic.BaseModel):
    name: str
def command(name: str):
    Model(name=name)
    os._exit(0)
typer.run(command)
"""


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
            jobs["floor"] = partial(subprocess.check_call, [sys.executable, "-c", FLOOR, "name"])
            release, ours, floor = medians(jobs, ROUNDS).values()
            speedups.append(release.wall / ours.wall)
            print(
                f"{command:8}  release: {release}   this tree: {ours}   "
                f"{speedups[-1]:.2f} times as quick, {release.cpu / ours.cpu:.2f} in CPU   "
                f"the libraries alone: {floor}"
            )
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(min(speedups) < TARGET_SPEEDUP)


if __name__ == "__main__":
    sys.exit(main())
