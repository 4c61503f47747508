"""The real programs on a virtual radio. docs/lte.md says how to run these."""

import csv
import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from sledge.errors import HostError
from tests.lte.host import host_with
from tests.lte.lab import VIRTUAL, actions, ask, downlink, findings, readings
from tests.rigs.waiting import eventually

pytestmark = [pytest.mark.radio, pytest.mark.timeout(900)]

# Reno keeps the eNB's queue full, as `goodput` requires, where BBR would keep it short.
SERVER = """
import socket, sys
client, _ = socket.create_server((sys.argv[1], 8000)).accept()
client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
while True:
    client.sendall(bytes(1 << 16))
"""
CLIENT = """
import socket, sys, time
while (server := socket.socket()).connect_ex((sys.argv[1], 8000)):
    time.sleep(0.2)
while server.recv(1 << 20):
    pass
"""


@pytest.fixture
def real(tmp_path, name, netns, cache):
    def host(variable):
        if not (programs := os.environ.get(variable)):
            pytest.skip(f"{variable} does not name a folder with the real programs")
        environment = {"HOME": cache.mkdir("fft-plans")}  # which a first run takes minutes to make
        if preload := os.environ.get("SLEDGE_TEST_PRELOAD"):
            environment["LD_PRELOAD"] = preload
        return host_with(Path(programs).absolute(), environment, tmp_path, name, netns)

    return host


@contextmanager
def python_in(namespace, *argv):
    command = ["nsenter", f"--net=/run/netns/{namespace}", sys.executable, "-c", *argv]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def download(node_namespace, result):
    """An endless download from the node, where the slice's remarks say to find both ends."""
    address, ue_namespace = result.remarks["address"], result.remarks["ue"].split()[3]
    with python_in(node_namespace, SERVER, address), python_in(ue_namespace, CLIENT, address) as ue:
        yield ue


def goodput(host, client, subframes=4000):
    """Mbit/s that reach the UE, in radio time and by the clock.

    A busy machine slows a virtual radio down, and only the first figure is free of that. A UE with
    a backlog asks for all 50 RBs in every subframe, so its requests count the radio's time.
    """

    # The UE's first row comes up to a period after it has attached.
    [rows] = eventually(lambda: [*host.workdir.rglob("metrics/csv/1010000000001_*.csv")])

    def radio_milliseconds():
        with rows.open() as file:
            return sum(int(row["sum_requested_prbs"] or 0) for row in csv.DictReader(file)) / 50

    def mark(after):
        elapsed = eventually(lambda: (now := radio_milliseconds()) > after and now, timeout=240)
        received = re.search(r"lte: *(\d+)", Path(f"/proc/{client.pid}/net/dev").read_text())
        return int(received[1]) * 8 / 1000, elapsed, time.monotonic() * 1000

    start = mark(radio_milliseconds() + 1000)  # by when TCP has found the new rate
    kilobits, *times = (b - a for a, b in zip(start, mark(start[1] + subframes), strict=True))
    return [kilobits / milliseconds for milliseconds in times]


def test_a_smaller_share_lowers_the_downlink_with_no_restart_and_no_new_attach(real, netns):
    with real("SLEDGE_TEST_SCOPE") as host:
        wide, narrow = (host.testbed({"a": ask(blocks, "ue1")}, VIRTUAL) for blocks in (42, 24))
        with download(netns, host.control.apply(wide).slices["a"]) as client:
            pids, before = host.pids(), goodput(host, client)
            assert actions(host.control.apply(narrow)) == {"masks": "update"}
            after = goodput(host, client)
            now = readings(host.control.sample(narrow, "edge1").units)
            assert eventually(lambda: downlink(host.control, narrow, "a"))
        print(f"Mbit/s in radio time and by the clock: {before} at 42 RB, {after} at 24 RB")

        assert after[0] / before[0] == pytest.approx(24 / 42, rel=0.15)
        assert now["sledge_slice_resource_blocks", "a"] == 24
        assert host.pids() == pids
        assert host.file("units/epc-*/log").read_text().count("Received Attach Complete") == 1
        assert findings(host.control.status(narrow)) == ""

        host.control.destroy(narrow)
        imsi, sqn = host.file("kept/*.sqn").read_text().split()[:2]
        assert (imsi, int(sqn, 16) > 0) == ("001010000000001", True)


def test_two_real_epcs_share_a_machine(real):
    with real("SLEDGE_TEST_SCOPE") as host:
        radios = ({**VIRTUAL, "address": address} for address in ("one", "two"))
        testbed = host.testbed({"a": ask(12)}, *radios, prb=6)
        host.control.apply(testbed)
        assert len(host.pids()) == 4
        assert host.control.status(testbed).healthy


def test_stock_srsran_is_refused_as_scope_and_starts_when_accepted_as_unenforced(real):
    with real("SLEDGE_TEST_SRSRAN") as host:
        with pytest.raises(HostError, match=r"(?s)is srsran.*accept_unenforced_shares: true"):
            host.control.apply(host.testbed({"a": ask(24)}, VIRTUAL, subscribers={}))

        stock = {"stack": "srsran", "accept_unenforced_shares": True, "subscribers": {}}
        testbed = host.testbed({"a": ask(24)}, VIRTUAL, **stock)
        assert host.control.apply(testbed).slices["a"].remarks["shares"] == "unenforced on edge1"
        assert host.control.status(testbed).healthy
