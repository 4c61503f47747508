"""The CPU time of the sample broker against srsenb's, with three UEs that download. Run as root.

python -m benchmarks.broker FOLDER with SCOPE's srsenb, srsepc and srsue
"""

import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.lte.host import Host
from tests.lte.real import apply, await_radio_time, radio_seconds, real_host
from tests.rigs.cli import PROJECT

TARGET = 0.25
ROUNDS, RADIO_SECONDS = 3, 4
FFT_PLANS = PROJECT / ".pytest_cache/d/fft-plans"


def costs(host: Host) -> dict[str, float]:
    """Each program's CPU seconds for a second of radio time."""
    programs = {unit: psutil.Process(pid) for unit, pid in host.pids().items()}

    def used() -> dict[str, float]:
        return {unit: sum(each.cpu_times()[:2]) for unit, each in programs.items()}

    start, before = radio_seconds(host), used()
    await_radio_time(host, RADIO_SECONDS)
    elapsed = radio_seconds(host) - start
    return {unit.split("-")[0]: (now - before[unit]) / elapsed for unit, now in used().items()}


def main(programs: str) -> int:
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
            rounds = [costs(host) for _ in range(ROUNDS)]
    finally:
        subprocess.run(["ip", "netns", "delete", name], check=True)
    for cost in rounds:
        print(
            f"CPU seconds for a second of radio time: broker {cost['broker']:.3f}, srsenb "
            f"{cost['enb']:.3f}, one srsue {cost['ue']:.3f}. "
            f"Broker / srsenb: {cost['broker'] / cost['enb']:.2f} (target: under {TARGET})"
        )
    return any(cost["broker"] >= TARGET * cost["enb"] for cost in rounds)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
