"""The sample broker, as a process of its own, between real ZeroMQ peers."""

import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from sledge.services import cellular
from sledge.services.cellular.programs.zeromq import GREETING
from tests.lte.stand_ins.zmq_radio import ZmqRadio
from tests.rigs.cli import PROJECT
from tests.rigs.waiting import eventually

pytestmark = pytest.mark.slow

RATE = 1_920_000
HANDSHAKE = GREETING + b"\4\6\5READY"
LAG = 100
"""Samples by which a UE's echo trails the downlink."""


def signal(start, count):
    return ((np.arange(start, start + count) % 4093 + 1) * (1 + 2j)).astype(np.complex64)


def ipc_port():
    return f"ipc://@{secrets.token_hex(8)}"


def tcp_port():
    """Each has a loopback address of its own, so no other connection can take it meanwhile."""
    return f"tcp://127.{'.'.join(str(1 + secrets.randbelow(254)) for _ in range(3))}:2000"


VARIANTS = {  # Python's flags, and the kinds of port of the base station and of the UEs
    "ipc": ([], ipc_port, ipc_port),
    "tcp": ([], tcp_port, tcp_port),
    "tcp and ipc": ([], tcp_port, ipc_port),
    "no NumPy": (["-S"], ipc_port, ipc_port),
}


class EchoingUe:
    """Transmits what it receives, times its gain, in blocks of its own size."""

    def __init__(self, tx_port, rx_port, gain, block):
        self.radio = ZmqRadio(tx_port, rx_port)
        self.awake, self.leaving = threading.Event(), False
        self.awake.set()
        self.thread = threading.Thread(target=self._echo, args=[gain, block], daemon=True)
        self.thread.start()

    def _echo(self, gain, block):
        self.radio.transmit(bytes(8 * LAG))
        while self.awake.wait() and not self.leaving:
            samples = np.frombuffer(self.radio.receive(8 * block), np.complex64)
            self.radio.transmit((samples * gain).tobytes())
        self.radio.close()


class VirtualCell:
    """A broker, with the test as its base station."""

    def __init__(self, folder, variant, patience):
        python_flags, station_port, self.ue_port = VARIANTS[variant]
        self.folder, self.position, self.ues, self.ports = folder, 0, [], {}
        ports = station_port(), station_port()
        options = f"--rate={RATE}", "--batch=0.003", f"--patience={patience}"
        self.process = subprocess.Popen(
            [sys.executable, *python_flags, "-m", "programs.broker", *options, *ports, "*.peer"],
            cwd=folder,
            env={"PYTHONPATH": Path(cellular.__file__).parent},
            stdout=subprocess.PIPE,
            text=True,
        )
        self.station = ZmqRadio(*ports)

    def list_peer(self, name, line):
        draft = self.folder / "draft"
        draft.write_text(f"{line}\n")
        draft.replace(self.folder / f"{name}.peer")

    def subscribe(self, name):
        ports = self.ports.setdefault(name, (self.ue_port(), self.ue_port()))
        self.list_peer(name, " ".join([name, *ports]))
        return ports

    def join(self, name, gain, block=LAG):
        self.ues.append(EchoingUe(*self.subscribe(name), gain, block))
        return self.ues[-1]

    def log_line(self):
        return self.process.stdout.readline()

    def leave(self, ue):
        ue.leaving = True
        ue.awake.set()
        eventually(lambda: self.gains() and not ue.thread.is_alive())

    def gains(self, count=1920):
        """Pass `count` samples. Each value is the sum of the gains of UEs that echoed in step."""
        self.station.transmit(signal(self.position, count).tobytes())
        uplink = np.frombuffer(self.station.receive(8 * count), np.complex64)
        ratios = uplink / signal(self.position - LAG, count)
        self.position += count
        return set(ratios.round(4).tolist())

    def until(self, gain, *, passing=()):
        """Run until the uplink is `gain` times the downlink. On the way it may be `passing` too."""

        def reached():
            gains = self.gains()
            assert gains <= {gain, *passing}
            return gains == {gain}

        eventually(reached)


@pytest.fixture
def patience():
    return 100


@pytest.fixture
def variant():
    return "ipc"


@pytest.fixture
def cell(tmp_path, variant, patience):
    cell = VirtualCell(tmp_path, variant, patience)
    with cell.process:
        try:
            if variant == "no NumPy":
                assert "no NumPy" in cell.log_line()
            assert cell.log_line() == "The broker is listening.\n"
            yield cell
            for ue in cell.ues:
                cell.leave(ue)
        finally:
            cell.process.kill()
            cell.station.close()


@pytest.fixture
def bare_transmitter(cell):
    """The broker's connection to a UE that is only sockets, so that a test chooses each byte."""
    tx_address, rx_address = (port.replace("ipc://@", "\0") for port in cell.subscribe("9"))
    with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as receiver:
        listener.bind(tx_address)
        listener.listen()
        eventually(lambda: receiver.connect_ex(rx_address) == 0)
        with listener.accept()[0] as transmitter:
            yield transmitter


def test_with_no_ue_the_base_station_hears_silence_and_the_clock_counts_its_samples(cell):
    assert all(cell.gains(count) == {0} for count in [1, 31, 32, 47936, *[48000] * 19])
    eventually(lambda: (cell.folder / "clock").read_text().endswith(" 0.500000\n"))


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_ue_hears_the_downlink_and_the_uplinks_add_up_sample_by_sample(cell):
    cell.join("1", gain=1, block=LAG)
    cell.until(1, passing=[0])
    cell.join("2", gain=2, block=77)
    cell.until(3, passing=[1])
    cell.join("3", gain=4, block=50)
    cell.until(7, passing=[3])
    assert all(cell.gains(count) == {7} for count in (1, 333, 1920, 50_000, 50_000))
    eventually(lambda: sorted(path.name for path in cell.folder.glob("heard/*")) == ["1", "2", "3"])


@pytest.mark.parametrize("variant", ["ipc", "tcp"])
def test_a_ue_leaves_and_returns_while_the_other_loses_no_sample(cell):
    cell.join("1", gain=1)
    leaver = cell.join("2", gain=2)
    cell.until(3, passing=[0, 1, 2])
    leaver.leaving = True
    cell.until(1, passing=[3])
    leaver.thread.join()
    cell.join("2", gain=4)
    cell.until(5, passing=[1])


@pytest.mark.parametrize(("variant", "patience"), [("ipc", 0.3), ("no NumPy", 0.3)])
def test_the_cell_goes_on_without_a_hung_ue_and_takes_it_back(cell):
    cell.join("1", gain=1)
    sleeper = cell.join("2", gain=2)
    eventually(lambda: cell.gains() == {3})
    sleeper.awake.clear()
    eventually(lambda: cell.gains() == {1})
    sleeper.awake.set()
    eventually(lambda: cell.gains() == {3})


def test_samples_arrive_whole_wherever_their_frames_are_cut(cell, bare_transmitter):
    samples = signal(0, 40).tobytes()
    short, long = b"\1\0\0\x18", b"\1\0\2" + (len(samples) - 24).to_bytes(8)
    sent = HANDSHAKE + short + samples[:24] + long + samples[24:]
    for start in range(0, len(sent), 3):
        bare_transmitter.sendall(sent[start : start + 3])
        time.sleep(0.001)
    eventually((cell.folder / "heard/9").exists)

    cell.station.transmit(bytes(len(samples)))
    assert cell.station.receive(len(samples)) == samples


@pytest.mark.parametrize(
    ("frame", "cause"),
    [(b"\1\0\2" + b"\xff" * 8, "sent a frame that"), (b"\1\0\0\3abc", "sent part of a sample")],
)
def test_a_ue_that_breaks_the_protocol_is_dropped_and_the_cell_goes_on(
    cell, bare_transmitter, frame, cause
):
    bare_transmitter.sendall(HANDSHAKE + frame)
    assert cell.log_line().startswith(f"Disconnected from 9: it {cause}")

    cell.join("1", gain=1)
    cell.until(1, passing=[0])


def test_a_peer_that_cannot_be_served_is_reported_once_and_the_cell_goes_on(cell):
    taken = cell.subscribe("1")[1]
    cell.join("1", gain=1)
    cell.until(1, passing=[0])
    causes = {
        "2 udp://127.0.0.1:1 ipc://@b": "is neither tcp://HOST:PORT nor ipc://@NAME",
        "3 ipc://@a": "expected 3",
        f"4 ipc://@a {taken}": "Address already in use",
    }
    for line, cause in causes.items():
        cell.list_peer(line[0], line)
        said = cell.log_line()
        assert line in said
        assert cause in said
    assert cell.gains() == {1}


@pytest.mark.parametrize("variant", ["tcp"])
def test_a_peer_that_leaves_the_list_frees_its_port(cell):
    host, port = cell.subscribe("1")[1].removeprefix("tcp://").split(":")

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    eventually(is_listening)
    (cell.folder / "1.peer").unlink()
    eventually(lambda: not is_listening())


MIXED_PRIORITIES = """
import os, sys, threading
from tests.lte.test_broker import EchoingUe
radio = EchoingUe(*sys.argv[1:], gain=1, block=100).thread
os.sched_setscheduler(radio.native_id, os.SCHED_FIFO, os.sched_param(9))
threading.Event().wait()
"""


def test_a_program_with_real_time_threads_has_its_others_raised_above_the_broker(cell):
    if subprocess.call(["chrt", "--fifo", "9", "true"]):
        pytest.skip("this user may not have real-time priority")
    command = [sys.executable, "-c", MIXED_PRIORITIES, *cell.subscribe("1")]
    with subprocess.Popen(command, cwd=PROJECT) as ue:

        def priorities():
            cell.gains()
            threads = os.listdir(f"/proc/{ue.pid}/task")
            return {os.sched_getparam(int(each)).sched_priority for each in threads}

        try:
            eventually(lambda: priorities() == {1, 9})
        finally:
            ue.kill()
    assert (
        os.sched_getscheduler(0) == os.SCHED_OTHER
    )  # the base station, which has no real-time thread
