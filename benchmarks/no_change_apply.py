"""A no-change apply on 12 SSH hosts, against the release's and a parallel `ssh HOST true`.

python -m benchmarks.no_change_apply
"""

import json
import os
import subprocess
import sys
from collections.abc import Mapping
from functools import partial

from benchmarks.rig import SshHosts, twelve_hosts
from benchmarks.timing import environments, medians, run
from tests.rigs.cli import COMMAND

ROUNDS = 11
TARGET_RATIO = 3
TARGET_MEGABYTES = 200


def bare_ssh(rig: SshHosts) -> None:
    """Log in with the key exchange that sledge-ctl uses. OpenSSH's default is far slower."""
    ssh = ["ssh", "-F", rig.sshd.config, "-oKexAlgorithms=curve25519-sha256"]
    logins = [subprocess.Popen([*ssh, h, "true"], stdin=subprocess.DEVNULL) for h in rig.hosts]
    assert [login.wait() for login in logins] == [0] * len(logins)


def apply(rig: SshHosts, environment: Mapping[str, str], peaks: list[float]) -> None:
    with subprocess.Popen(
        [*COMMAND, "apply", rig.file, "--json"],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        plan = json.load(process.stdout)
        peaks.append(os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6)
    assert plan["changes"] == []
    assert sum(each["admitted"] for each in plan["slices"].values()) == len(rig.hosts)


def main() -> int:
    # Each version has a testbed of its own, since it may want other containers than the other.
    with twelve_hosts(applied=False) as first, twelve_hosts(applied=False) as second:
        versions = environments(first.file.parent)
        peaks: dict[str, list[float]] = {name: [] for name in versions}
        jobs = {"ssh true": partial(bare_ssh, first)}
        for (name, environment), rig in zip(versions.items(), (first, second), strict=True):
            run(environment, "apply", rig.file)
            jobs[name] = partial(apply, rig, environment, peaks[name])
        timings = medians(jobs, ROUNDS)
    ratios = {name: each.wall / timings["ssh true"].wall for name, each in timings.items()}
    for name, timing in timings.items():
        memory = f", in {max(peaks[name]):.0f} MB" if name in peaks else ""
        print(f"{name:10} {timing}   {ratios[name]:.2f} times `ssh true`{memory}")
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return int(ratios["this tree"] > TARGET_RATIO or max(peaks["this tree"]) > TARGET_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
