"""The sample broker, as a process of its own, between real ZeroMQ peers."""

import secrets
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from sledge.services import lte
from tests.lte.stand_ins.zmq_radio import ZmqRadio
from tests.rigs.waiting import eventually

RATE = 1_920_000
LAG = 100
"""Samples by which a UE's echo trails the downlink."""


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

    def __init__(self, folder, prelude):
        self.folder, self.name, self.position, self.ues = folder, secrets.token_hex(6), 0, []
        code = (
            f"import sys; from programs import broker, ring; {prelude}; broker.main(*sys.argv[1:])"
        )
        self.process = subprocess.Popen(
            [sys.executable, "-c", code, f"{self.name}-enb", self.name, str(RATE), "imsis"],
            cwd=folder,
            env={"PYTHONPATH": Path(lte.__file__).parent},
        )
        self.enb = ZmqRadio(f"ipc://@{self.name}-enb", f"ipc://@{self.name}")

    def join(self, imsi, gain, block=LAG):
        with (self.folder / "imsis").open("a") as file:
            file.write(f"{imsi}::1\n")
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
def air(request, tmp_path):
    air = Air(tmp_path, getattr(request, "param", "broker.PATIENCE_SECONDS = 100"))
    try:
        yield air
        for ue in air.ues:
            air.leave(ue)
    finally:
        air.process.kill()
        air.process.wait()
        air.enb.close()


def test_with_no_ue_the_enb_hears_silence_and_the_clock_counts_its_samples(air):
    assert all(air.gains(count) == {0} for count in [1, 31, 32, 47936, *[48000] * 19])
    eventually(lambda: (air.folder / "clock").read_text().endswith(" 0.500000\n"))


@pytest.mark.parametrize(
    "air", ["pass", "ring.numpy = None"], indirect=True, ids=["NumPy", "no NumPy"]
)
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


@pytest.mark.parametrize("air", ["broker.PATIENCE_SECONDS = 0.3"], indirect=True)
def test_the_cell_goes_on_without_a_hung_ue_and_takes_it_back(air):
    air.join("1", gain=1)
    sleeper = air.join("2", gain=2)
    eventually(lambda: air.gains() == {3})
    sleeper.awake.clear()
    eventually(lambda: air.gains() == {1})
    sleeper.awake.set()
    eventually(lambda: air.gains() == {3})
