"""What a virtual NR cell costs with no UE, and with all of its RBs in use. Run as root.

python -m benchmarks.nr_cell FOLDER with gnb, mongod, srsue and Open5GS's programs
"""

import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.broker import FFT_PLANS
from sledge.services.nr.units import PARTS
from tests.lte.real import await_radio_time, radio_seconds
from tests.nr.lab import ask
from tests.nr.real import NrHost, apply, real_host

BLOCKS, RADIO_SECONDS = 44, 3


def cores(host: NrHost) -> float:
    """Print and return the cores that the cell would take in real time.

    The gNB's thread `radio` is left out, since it only polls ZeroMQ. The agent and the idle core
    work by the wall clock, so of the other programs only the UPF is counted in radio time.
    """
    programs = {part: psutil.Process(host.pid(f"{part}-")) for part in PARTS}

    def cpu_seconds() -> dict[str, float]:
        used = {part: sum(each.cpu_times()[:2]) for part, each in programs.items()}
        for thread in programs["gnb"].threads():
            if Path(f"/proc/{thread.id}/comm").read_text() == "radio\n":
                used["gnb"] -= thread.user_time + thread.system_time
        return used

    await_radio_time(host, 1)
    radio_start, wall_start, before = radio_seconds(host), time.monotonic(), cpu_seconds()
    await_radio_time(host, RADIO_SECONDS)
    radio, wall = radio_seconds(host) - radio_start, time.monotonic() - wall_start
    used = {part: now - before[part] for part, now in cpu_seconds().items()}
    gnb, upf, rest = used.pop("gnb") / radio, used.pop("upf") / radio, sum(used.values()) / wall
    megabytes = sum(each.memory_info().rss for each in programs.values()) / 1e6
    print(
        f"Cores: gNB {gnb:.2f}, UPF {upf:.2f}, the rest {rest:.2f}. Memory: {megabytes:.0f} MB. "
        f"Speed: {radio / wall:.0%} of real time",
        flush=True,
    )
    return gnb + upf + rest


def main(programs: str) -> None:
    name = f"bench-{secrets.token_hex(3)}"
    FFT_PLANS.mkdir(parents=True, exist_ok=True)
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
        with (
            tempfile.TemporaryDirectory() as folder,
            real_host(programs, FFT_PLANS, Path(folder), name, name) as host,
        ):
            apply(host, {"a": ask(BLOCKS)})
            idle = cores(host)
            apply(host, {"a": BLOCKS})
            print(f"idle_cores: {idle:.2f}, cores: {(cores(host) - idle) / BLOCKS:.4f}")
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
