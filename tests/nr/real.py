"""A virtual NR cell of the real programs, driven by the command line, and ways to measure it."""

import os
import re
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sledge import Controller
from tests.lte.host import Host
from tests.lte.real import PATIENCE, await_radio_time, radio_seconds
from tests.nr.lab import VIRTUAL, ask, lab, node
from tests.rigs.cli import sledge
from tests.rigs.sshd import Sshd

UES = {"a": "ue1", "b": "ue2", "c": "ue3", "d": "ue4"}


@dataclass
class NrHost(Host):
    nr: dict

    def testbed(self, slices=None, *radios, **keys):
        machine = {"cores": 2, "reserved_cores": 0, "workdir": self.workdir}
        # A virtual cell that lacks CPU only runs slower.
        cheap = {"nr": {"idle_cores": 0.1, "cores": 0.01}}
        edge1 = node(VIRTUAL, python=sys.executable, collateral=cheap, **machine)
        own = {"name": self.name, "ssh": {"config": self.sshd.config}, "nodes": {"edge1": edge1}}
        return lab(self.folder, slices, nr=self.nr, **own, **keys)

    def pid(self, part):
        return next((pid for unit, pid in self.pids().items() if unit.startswith(part)), None)


@contextmanager
def real_host(programs, home, folder, name, netns):
    """`home` keeps srsue's FFT plans from one run to the next."""
    environment = {"HOME": home, "PRETEND_CPUS": "16"}
    if preload := os.environ.get("SLEDGE_TEST_PRELOAD"):
        environment["LD_PRELOAD"] = preload
    nr = {key: Path(programs).absolute() / key for key in ("gnb", "mongod", "srsue")}
    nr |= {"open5gs": Path(programs).absolute(), "environment": environment}
    with Sshd(folder / "sshd", netns=netns) as sshd, Controller() as control:
        host = NrHost(control, sshd, netns, name, folder, {}, nr)
        try:
            yield host
        finally:
            control.destroy(host.testbed(), purge=True)


def request(name, blocks, traffic="download", **keys):
    return ask(blocks, UES[name], traffic=traffic, **keys)


def apply(host, slices, **keys):
    """Run `sledge-ctl apply`. A slice that is given as its RBs has one downloading UE."""
    slices = {n: request(n, s) if isinstance(s, int) else s for n, s in slices.items()}
    return sledge("apply", host.testbed(slices, **keys).path, "--json", timeout=PATIENCE).json


def goodput(host, *names, traffic="download", seconds=2):
    """Mbit/s of each slice's IP packets in radio time, by the counters of its UE's device."""
    pids, column = host.pids(), {"download": 0, "upload": 8}[traffic]

    def mark():
        devices = (Path(f"/proc/{pids[f'{traffic}-{UES[n]}']}/net/dev").read_text() for n in names)
        counts = [int(re.search(r"\bnr:(.*)", text)[1].split()[column]) for text in devices]
        return radio_seconds(host), time.monotonic(), *counts

    await_radio_time(host, 1)  # for TCP to find the new rate
    start = mark()
    await_radio_time(host, seconds)
    radio, wall, *counts = (b - a for a, b in zip(start, mark(), strict=True))
    rates = {name: size * 8e-6 / radio for name, size in zip(names, counts, strict=True)}
    shown = ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items())
    print(f"{traffic}: {shown} Mbit/s, at {radio / wall:.0%} of real time", flush=True)
    return rates


def attaches(host):
    """How many registrations the AMF has completed, for each slice's UE."""
    log = host.file("units/amf-*/log").read_text()
    done = re.findall(r"imsi-\d+(\d)\] Registration complete", log)
    return {name: count for name, ue in UES.items() if (count := done.count(ue[-1]))}
