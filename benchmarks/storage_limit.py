"""How far a container that writes as fast as it can gets past its `storage`, and the timer's cost.

python -m benchmarks.storage_limit
"""

import os
import secrets
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from sledge import Controller, load_testbed
from tests.rigs import docker
from tests.rigs.cli import write_testbed
from tests.rigs.waiting import eventually

LIMIT_MB = 100
RUNS = 5
IDLE_SECONDS = 10
TARGET_SECONDS = 0.5
_WRITER = (
    "until [ -e /results/go ]; do sleep 0.1; done; touch /results/began;"
    "dd if=/dev/zero of=/results/big bs=1M count=5000; sleep 600"
)


def run(control: Controller, scratch: Path, idle: float) -> tuple[float, float, float]:
    """The megabytes beyond the limit, the writer's MB/s, and the idle timer's share of a core."""
    name = f"bench-{secrets.token_hex(3)}"
    job = {"service": "container", "demand": {"d1": 1}, "storage": f"{LIMIT_MB} MB"}
    job |= {"image": docker.busybox_image(), "command": ["sh", "-c", _WRITER]}
    node = {"cluster": "d1", "host": "local", "cores": 2, "workdir": scratch}
    testbed = load_testbed(
        write_testbed(scratch / "lab.yaml", name=name, nodes={"a": node}, slices={"hog": job})
    )
    home = scratch / name / "a"
    results = home / "results/hog@default"
    try:
        control.apply(testbed)
        title, processes = ["sledge-timer", str(home)], psutil.process_iter(["cmdline"])
        [timer] = (each for each in processes if (each.info["cmdline"] or [])[-2:] == title)
        before = sum(timer.cpu_times()[:2])
        time.sleep(idle)
        share = (sum(timer.cpu_times()[:2]) - before) / idle
        (results / "go").touch()
        eventually(lambda: docker.containers(name)[0].status == "exited")
        big = (results / "big").stat()
        seconds = big.st_mtime - (results / "began").stat().st_mtime
        return big.st_size / 1e6 - LIMIT_MB, big.st_size / 1e6 / seconds, share
    finally:
        control.destroy(testbed, purge=True)


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        with Controller() as control:
            runs = [run(control, Path(scratch), 0.3 if n else IDLE_SECONDS) for n in range(RUNS)]
    for beyond, rate, _ in runs:
        print(f"{beyond:5.0f} MB beyond {LIMIT_MB} MB, at {rate:5.0f} MB/s: {beyond / rate:.2f} s")
    delay = statistics.median(beyond / rate for beyond, rate, _ in runs)
    print(f"median: {delay:.2f} s of writing; the idle timer takes {runs[0][2]:.1%} of a core")
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(delay > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
