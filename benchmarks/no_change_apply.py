"""A no-change apply on 12 SSH hosts, against the first release and a parallel `ssh HOST true`.

It must take no longer than that release, by the clock and in the controller's CPU time.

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
PAUSE_SECONDS = 0.1
"""For the hosts to end one job's sessions, which would otherwise slow the next job."""
BUDGET_MEGABYTES = 200
# A small parent of its own, since a child's peak starts from that of its parent.
PEAK_KIB = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def bare_ssh(rig: SshHosts) -> None:
    """Log in with the key exchange that sledge-ctl uses. OpenSSH's default is far slower."""
    ssh = ["ssh", "-F", rig.sshd.config, "-oKexAlgorithms=curve25519-sha256"]
    logins = [subprocess.Popen([*ssh, h, "true"], stdin=subprocess.DEVNULL) for h in rig.hosts]
    assert [login.wait() for login in logins] == [0] * len(logins)


def apply(rig: SshHosts, environment: Mapping[str, str]) -> None:
    command = [*COMMAND, "apply", rig.file, "--json"]
    plan = json.loads(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))
    assert plan["changes"] == []
    assert sum(each["admitted"] for each in plan["slices"].values()) == len(rig.hosts)


def peak_megabytes(rig: SshHosts, environment: Mapping[str, str]) -> float:
    command = [sys.executable, "-c", PEAK_KIB, *COMMAND, "apply", rig.file]
    return int(subprocess.check_output(command, env=environment)) * 1024 / 1e6


def main() -> int:
    # Each version has a testbed of its own, since it may want other containers than the other.
    with twelve_hosts(applied=False) as first, twelve_hosts(applied=False) as second:
        versions = environments(first.file.parent)
        jobs, peaks = {"ssh true": partial(bare_ssh, first)}, {}
        for (name, environment), rig in zip(versions.items(), (first, second), strict=True):
            run(environment, "apply", rig.file)
            jobs[name] = partial(apply, rig, environment)
            peaks[name] = peak_megabytes(rig, environment)
        timings = medians(jobs, ROUNDS, PAUSE_SECONDS)
    ssh = timings["ssh true"]
    for name, timing in timings.items():
        ratios = f"{timing.wall / ssh.wall:.2f} times `ssh true`, {timing.cpu / ssh.cpu:.2f} in CPU"
        print(f"{name:10} {timing}   {ratios}", f"  {peaks[name]:.0f} MB" if name in peaks else "")
    print(f"load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    ours, release = timings["this tree"], timings["release"]
    too_slow = ours.wall > release.wall or ours.cpu > release.cpu
    return int(too_slow or peaks["this tree"] > BUDGET_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
