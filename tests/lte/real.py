"""A virtual cell of the real programs, driven by the command line, and ways to measure it."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.lte.host import host_with
from tests.lte.lab import VIRTUAL, ask
from tests.rigs.cli import sledge
from tests.rigs.waiting import eventually

PATIENCE = 1200
"""Seconds for a step. Each first start of srsue on a host plans FFTs for a minute or more."""
MEGABITS_PER_BLOCK = 0.72
"""What one RB carries in a second of radio time, on a perfect channel."""
UES = {"a": "ue1", "b": "ue2", "c": "ue3"}
FLOOD = """
import socket, sys, time
link = socket.socket(type=socket.SOCK_DGRAM)
while True:  # 56 Mbit/s, which is more than the whole cell carries
    for _ in range(50):
        link.sendto(bytes(1400), (sys.argv[1], 9))
    time.sleep(0.01)
"""


def real_host(programs, home, folder, name, netns):
    """`home` keeps the FFT plans from one run to the next."""
    environment = {"HOME": home}
    if preload := os.environ.get("SLEDGE_TEST_PRELOAD"):
        environment["LD_PRELOAD"] = preload
    return host_with(Path(programs).absolute(), environment, folder, name, netns)


def request(name, blocks):
    return ask(blocks, UES[name], traffic="download")


def apply(host, **blocks):
    """Run `sledge-ctl apply` for slices of these sizes, each with one downloading UE."""
    testbed = host.testbed({name: request(name, size) for name, size in blocks.items()}, VIRTUAL)
    return sledge("apply", testbed.path, "--json", timeout=PATIENCE).json


def radio_seconds(host):
    return float(host.file("units/broker-*/clock").read_text().split("\n")[-2].split()[1])


def await_radio_time(host, seconds):
    end = radio_seconds(host) + seconds
    eventually(lambda: radio_seconds(host) >= end, PATIENCE)


def received_bytes(host, ue):
    namespace = re.search(r"netns = (\S+)", host.file(f"units/ue-{ue}/ue.conf").read_text())[1]
    [device] = json.loads(
        subprocess.check_output(["ip", "-n", namespace, "-j", "-s", "link", "show", "lte"])
    )
    return device["stats64"]["rx"]["bytes"]


def goodput(host, *names, seconds=4):
    """Mbit/s of IP packets, in radio time, that reach each of these UEs or slices of one UE."""

    def mark():
        received = [received_bytes(host, UES.get(name, name)) for name in names]
        return radio_seconds(host), time.monotonic(), *received

    await_radio_time(host, 1.5)  # for TCP to find the new rate
    start = mark()
    await_radio_time(host, seconds)
    radio, wall, *received = (b - a for a, b in zip(start, mark(), strict=True))
    rates = {name: size * 8e-6 / radio for name, size in zip(names, received, strict=True)}
    shown = ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items())
    print(f"{shown} Mbit/s, at {radio / wall:.0%} of real time", flush=True)
    return rates


@contextmanager
def flood(host, ue):
    """Send UDP from the node to a UE, until the block ends."""
    log = host.file(f"units/ue-{ue}/log").read_text()
    address = re.search(r"attach successful. IP: (\S+)", log)[1]
    command = ["nsenter", f"--net=/run/netns/{host.netns}", sys.executable, "-c", FLOOD, address]
    with subprocess.Popen(command) as process:
        try:
            yield
            assert process.poll() is None
        finally:
            process.kill()


def attaches(host):
    """How many attaches the EPC has completed, for each slice's UE."""
    log = host.file("units/epc-*/log").read_text()
    done = re.findall(r"Attached Complete Message. IMSI \d+(\d)\b", log)
    return {name: done.count(ue[-1]) for name, ue in UES.items()}
