"""A no-change apply on 12 SSH hosts, against a bare parallel `ssh host true`.

python -m benchmarks.no_change_apply
"""

import json
import os
import statistics
import subprocess
import sys

from benchmarks.rig import SshHosts, seconds, twelve_hosts
from tests.rigs.cli import COMMAND

ROUNDS = 9
TARGET_RATIO = 2
TARGET_MEGABYTES = 200


def bare_ssh(rig: SshHosts, *options: str) -> None:
    commands = [["ssh", "-F", rig.sshd.config, *options, host, "true"] for host in rig.hosts]
    logins = [subprocess.Popen(command, stdin=subprocess.DEVNULL) for command in commands]
    assert [login.wait() for login in logins] == [0] * len(logins)


def apply(rig: SshHosts, peaks: list[float]) -> None:
    with subprocess.Popen(
        [*COMMAND, "apply", rig.file, "--json"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        plan = json.load(process.stdout)
        peaks.append(os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6)
    assert plan["changes"] == []
    assert sum(each["admitted"] for each in plan["slices"].values()) == len(rig.hosts)


def main() -> int:
    peaks: list[float] = []
    with twelve_hosts() as rig:
        jobs = {
            "sledge-ctl apply": lambda: apply(rig, peaks),
            "ssh true": lambda: bare_ssh(rig),
            "ssh true, curve25519": lambda: bare_ssh(rig, "-oKexAlgorithms=curve25519-sha256"),
        }
        rounds = [{name: seconds(job) for name, job in jobs.items()} for _ in range(ROUNDS)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in jobs}
    ours = medians["sledge-ctl apply"]
    for name, median in medians.items():
        print(f"{name:22} {median:5.2f} s   apply takes {ours / median:.2f} times that")
    print(f"peak memory of the controller: {max(peaks):.0f} MB")
    return int(ours > TARGET_RATIO * medians["ssh true"] or max(peaks) > TARGET_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
