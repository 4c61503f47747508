"""A virtual cell of the real programs, driven by the command line, and ways to measure it."""

import os
import re
import time
from pathlib import Path

from tests.lte.host import host_with
from tests.lte.lab import VIRTUAL, ask
from tests.rigs.cli import sledge
from tests.rigs.waiting import eventually

PATIENCE = 1200
"""Seconds for a step. Each first start of srsue on a host plans FFTs for a minute or more."""
UES = {"a": "ue1", "b": "ue2", "c": "ue3"}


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


def goodput(host, *names, seconds=4):
    """Mbit/s of IP packets that reach each slice's UE, in radio time, by its device's counter."""
    pids = host.pids()

    def mark():
        devices = (Path(f"/proc/{pids[f'download-{UES[n]}']}/net/dev").read_text() for n in names)
        received = [int(re.search(r"lte: *(\d+)", text)[1]) for text in devices]
        return radio_seconds(host), time.monotonic(), *received

    await_radio_time(host, 1.5)  # for TCP to find the new rate
    start = mark()
    await_radio_time(host, seconds)
    radio, wall, *received = (b - a for a, b in zip(start, mark(), strict=True))
    rates = {name: size * 8e-6 / radio for name, size in zip(names, received, strict=True)}
    shown = ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items())
    print(f"{shown} Mbit/s, at {radio / wall:.0%} of real time", flush=True)
    return rates


def attaches(host):
    """How many attaches the EPC has completed, for each slice's UE."""
    log = host.file("units/epc-*/log").read_text()
    done = re.findall(r"Attached Complete Message. IMSI \d+(\d)\b", log)
    return {name: done.count(ue[-1]) for name, ue in UES.items()}
