"""What the sample broker costs in a virtual cell with three UEs that download. Run as root.

python -m benchmarks.broker FOLDER with SCOPE's srsenb, srsepc and srsue
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.lte.host import Host
from tests.lte.real import apply, await_radio_time, radio_seconds, real_host
from tests.rigs.cli import PROJECT

ROUNDS, RADIO_SECONDS = 3, 4
FFT_PLANS = PROJECT / ".pytest_cache/d/fft-plans"


def measure(host: Host) -> None:
    """Print the CPU seconds that the programs use for a second of radio time."""
    programs = {unit: psutil.Process(pid) for unit, pid in host.pids().items()}

    def cpu_seconds() -> dict[str, float]:
        return {unit: sum(each.cpu_times()[:2]) for unit, each in programs.items()}

    radio_start, wall_start, before = radio_seconds(host), time.monotonic(), cpu_seconds()
    await_radio_time(host, RADIO_SECONDS)
    radio, wall = radio_seconds(host) - radio_start, time.monotonic() - wall_start
    costs = {unit: (now - before[unit]) / radio for unit, now in cpu_seconds().items()}
    broker, enb, ues, cell = (
        sum(cost for unit, cost in costs.items() if unit.startswith(prefix))
        for prefix in ("broker-", "enb-", "ue-", "")
    )
    print(
        f"CPU seconds per radio second: broker {broker:.2f}, srsenb {enb:.2f}, three srsue "
        f"{ues:.2f}, whole cell {cell:.2f}. Broker / cell: {broker / cell:.0%}. "
        f"Speed: {radio / wall:.0%} of real time, at load {os.getloadavg()[0]:.1f}",
        flush=True,
    )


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
            apply(host, a=24, b=12, c=12)
            await_radio_time(host, 2)
            for _ in range(ROUNDS):
                measure(host)
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
