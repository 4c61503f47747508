"""The sample broker, as a process of its own, between real ZeroMQ peers. Both pumps are tested."""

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

from sledge.services import lte
from sledge.services.lte.programs import compiled_pump
from sledge.services.lte.programs.air import GREETING
from tests.lte.stand_ins.zmq_radio import ZmqRadio
from tests.rigs.cli import PROJECT
from tests.rigs.waiting import eventually

RATE = 1_920_000
LAG = 100
"""Samples by which a UE's echo trails the downlink."""
STRICT = ["-Wall", "-Wextra", "-Werror", "-fsanitize=undefined", "-fno-sanitize-recover"]
COMPILERS = {"C": [*compiled_pump.COMPILER, *STRICT], "Python": ["no-such-compiler"]}


def signal(start, count):
    return ((np.arange(start, start + count) % 4093 + 1) * (1 + 2j)).astype(np.complex64)


class EchoingUe:
    """Transmits what it receives, times its gain, in blocks of its own size."""

    def __init__(self, name, gain, block):
        self.radio = ZmqRadio(f"ipc://@{name}-up", f"ipc://@{name}-down")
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


class Air:
    """A broker, with the test as its eNB."""

    def __init__(self, folder, compiler, patience):
        self.folder, self.name, self.position, self.ues = folder, secrets.token_hex(6), 0, []
        code = (
            "import sys; from programs import broker, compiled_pump; "
            f"compiled_pump.COMPILER = {compiler}; broker.PATIENCE_SECONDS = {patience}; "
            "broker.main(*sys.argv[1:])"
        )
        self.process = subprocess.Popen(
            [sys.executable, "-c", code, f"{self.name}-enb", self.name, str(RATE), "imsis"],
            cwd=folder,
            env={"PYTHONPATH": Path(lte.__file__).parent, "PATH": os.environ["PATH"]},
            stdout=subprocess.PIPE,
            text=True,
        )
        self.enb = ZmqRadio(f"ipc://@{self.name}-enb", f"ipc://@{self.name}")

    def subscribe(self, imsi):
        with (self.folder / "imsis").open("a") as file:
            file.write(f"{imsi}::1\n")

    def join(self, imsi, gain, block=LAG):
        self.subscribe(imsi)
        self.ues.append(EchoingUe(f"{self.name}-{imsi}", gain, block))
        return self.ues[-1]

    def leave(self, ue):
        ue.leaving = True
        ue.awake.set()
        eventually(lambda: self.gains() and not ue.thread.is_alive())

    def gains(self, count=1920):
        """Pass `count` samples. Each value is the sum of the gains of UEs that echoed in step."""
        self.enb.transmit(signal(self.position, count).tobytes())
        uplink = np.frombuffer(self.enb.receive(8 * count), np.complex64)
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


@pytest.fixture(params=COMPILERS)
def air(request, tmp_path, patience):
    air = Air(tmp_path, COMPILERS[request.param], patience)
    with air.process:
        try:
            assert ("in Python" in air.process.stdout.readline()) == (request.param == "Python")
            yield air
            for ue in air.ues:
                air.leave(ue)
        finally:
            air.process.kill()
            air.enb.close()


@pytest.fixture
def bare_transmitter(air):
    """The broker's connection to a UE that is only sockets, so that a test chooses each byte."""
    air.subscribe("9")
    with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as receiver:
        listener.bind(f"\0{air.name}-9-up")
        listener.listen()
        eventually(lambda: receiver.connect_ex(f"\0{air.name}-9-down") == 0)
        with listener.accept()[0] as transmitter:
            yield transmitter


def test_with_no_ue_the_enb_hears_silence_and_the_clock_counts_its_samples(air):
    assert all(air.gains(count) == {0} for count in [1, 31, 32, 47936, *[48000] * 19])
    eventually(lambda: (air.folder / "clock").read_text().endswith(" 0.500000\n"))


def test_each_ue_hears_the_downlink_and_the_uplinks_add_up_sample_by_sample(air):
    air.join("1", gain=1, block=LAG)
    air.until(1, passing=[0])
    air.join("2", gain=2, block=77)
    air.until(3, passing=[1])
    air.join("3", gain=4, block=50)
    air.until(7, passing=[3])
    assert all(air.gains(count) == {7} for count in (1, 333, 1920, 50_000, 50_000))
    eventually(lambda: sorted(path.name for path in air.folder.glob("heard/*")) == ["1", "2", "3"])


def test_a_ue_leaves_and_returns_while_the_other_loses_no_sample(air):
    air.join("1", gain=1)
    leaver = air.join("2", gain=2)
    air.until(3, passing=[0, 1, 2])
    leaver.leaving = True
    air.until(1, passing=[3])
    leaver.thread.join()
    air.join("2", gain=4)
    air.until(5, passing=[1])


@pytest.mark.parametrize("patience", [0.3])
def test_the_cell_goes_on_without_a_hung_ue_and_takes_it_back(air):
    air.join("1", gain=1)
    sleeper = air.join("2", gain=2)
    eventually(lambda: air.gains() == {3})
    sleeper.awake.clear()
    eventually(lambda: air.gains() == {1})
    sleeper.awake.set()
    eventually(lambda: air.gains() == {3})


def test_samples_arrive_whole_wherever_their_frames_are_cut(air, bare_transmitter):
    samples = signal(0, 40).tobytes()
    short, long = b"\1\0\0\x18", b"\1\0\2" + (len(samples) - 24).to_bytes(8)
    sent = GREETING + b"\4\6\5READY" + short + samples[:24] + long + samples[24:]
    for start in range(0, len(sent), 3):
        bare_transmitter.sendall(sent[start : start + 3])
        time.sleep(0.001)
    eventually((air.folder / "heard/9").exists)

    air.enb.transmit(bytes(len(samples)))
    assert air.enb.receive(len(samples)) == samples


def test_a_ue_that_sends_an_impossible_frame_is_dropped_and_the_cell_goes_on(air, bare_transmitter):
    bare_transmitter.sendall(GREETING + b"\2" + b"\xff" * 100)
    while bare_transmitter.recv(1000):
        pass

    air.join("1", gain=1)
    air.until(1, passing=[0])


MIXED_PRIORITIES = """
import os, sys, threading
from tests.lte.test_broker import EchoingUe
radio = EchoingUe(sys.argv[1], gain=1, block=100).thread
os.sched_setscheduler(radio.native_id, os.SCHED_FIFO, os.sched_param(9))
threading.Event().wait()
"""


def test_a_program_with_real_time_threads_has_its_others_raised_above_the_broker(air):
    if subprocess.call(["chrt", "--fifo", "9", "true"]):
        pytest.skip("this user may not have real-time priority")
    air.subscribe("1")
    command = [sys.executable, "-c", MIXED_PRIORITIES, f"{air.name}-1"]
    with subprocess.Popen(command, cwd=PROJECT) as ue:

        def priorities():
            air.gains()
            threads = os.listdir(f"/proc/{ue.pid}/task")
            return {os.sched_getparam(int(each)).sched_priority for each in threads}

        try:
            eventually(lambda: priorities() == {1, 9})
        finally:
            ue.kill()
    assert os.sched_getscheduler(0) == os.SCHED_OTHER  # the eNB, which has no real-time thread
