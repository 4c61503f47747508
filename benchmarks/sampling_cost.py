"""What sampling once a second costs a host: its sshd session, its helper and its Docker engine.

python -m benchmarks.sampling_cost
"""

import os
import sys
import time

import psutil

from benchmarks.rig import twelve_hosts
from sledge import Controller, load_testbed
from sledge.telemetry import Sampler

SECONDS = 30
TARGET_SHARE = 0.02


def shares(groups: dict[str, list[psutil.Process]]) -> dict[str, float]:
    """The share of a core that each group of processes uses over the next SECONDS."""

    def cpu_seconds() -> dict[str, float]:
        return {name: sum(sum(p.cpu_times()[:4]) for p in group) for name, group in groups.items()}

    before = cpu_seconds()
    time.sleep(SECONDS)
    return {name: (seconds - before[name]) / SECONDS for name, seconds in cpu_seconds().items()}


def main() -> int:
    engine = [p for p in psutil.process_iter(["name"]) if p.name() in ("dockerd", "containerd")]
    assert engine, "the Docker engine must run on this machine"
    with twelve_hosts() as rig, Controller() as control:
        unsampled = shares({"Docker": engine})["Docker"]
        testbed = load_testbed(rig.file)
        sampler = Sampler(control, lambda: testbed)
        sampler.refresh()
        ours = psutil.Process().children(recursive=True)
        groups = {
            "sshd": [each for each in ours if each.name().startswith("sshd")],
            "helper": [each for each in ours if "sledge-helper" in each.cmdline()],
            "Docker": engine,
        }
        assert len(groups["helper"]) == len(rig.hosts)
        with sampler:
            sampled = shares(groups | {"controller": [psutil.Process()]})
        assert all(each.cores and not each.error for each in sampler.snapshot().readings.values())

    sampled["Docker"] -= unsampled
    costs = {name: sampled[name] / len(rig.hosts) for name in groups}
    for name, cost in {**costs, "in all": sum(costs.values())}.items():
        print(f"{name:7} {cost:6.2%} of a core, for each host")
    print(f"the controller: {sampled['controller']:.1%} of a core, for {len(rig.hosts)} hosts")
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(sum(costs.values()) > TARGET_SHARE)


if __name__ == "__main__":
    sys.exit(main())
