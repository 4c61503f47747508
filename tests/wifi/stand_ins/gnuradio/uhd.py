"""USRPs with SBX daughterboards. Each is a JSON file in $STAND_IN_RADIOS, named by its address.

Its keys: `type`; `reference`, whether 10 MHz is plugged in; and `fault`, which kills the sink.
"""

import json
import os
from pathlib import Path
from types import SimpleNamespace

from gnuradio import ether
from gnuradio.gr import STREAM, Block

_RADIOS = Path(os.environ["STAND_IN_RADIOS"])
_MASTER_CLOCKS = {"usrp2": 100e6, "x300": 200e6}
_TIME_SOURCES = {"usrp2": ("none", "external", "mimo"), "x300": ("internal", "external")}


def stream_args(cpu_format, channels):
    return SimpleNamespace(cpu_format=cpu_format, channels=channels)


def tune_request(target_freq, lo_off):
    return SimpleNamespace(target_freq=target_freq, rf_freq=target_freq + lo_off)


class UsrpBlock(Block):
    def __init__(self, device_addr, stream_args):
        super().__init__()
        args = dict(pair.split("=") for pair in device_addr.split(","))
        self._file, self._type = _RADIOS / args["addr"], args["type"]
        if not self._file.exists() or self._hardware()["type"] != self._type:
            raise RuntimeError("LookupError: KeyError: No devices found for ----->")
        self._set = {}

    def _hardware(self):
        return json.loads(self._file.read_text())

    def _tuned(self, address):
        return f"{address} {self._set['frequency']} {self._set['rate']}"

    def set_clock_source(self, source, mboard):
        self._set["clock"] = source

    def set_time_source(self, source, mboard):
        if source not in _TIME_SOURCES[self._type]:
            raise RuntimeError(f"AssertionError: {source} is not a valid time source")
        self._set["time"] = source

    def get_mboard_sensor(self, name, mboard):
        locked = {"ref_locked": self._hardware().get("reference", False)}[name]
        return SimpleNamespace(to_bool=lambda: locked)

    def set_samp_rate(self, rate):
        clock = _MASTER_CLOCKS[self._type]
        self._set["rate"] = clock / round(clock / rate)

    def get_samp_rate(self):
        return self._set["rate"]

    def set_center_freq(self, request, chan):
        self._set["frequency"] = min(max(request.target_freq, 400e6), 4400e6)
        self._set["oscillator"] = request.rf_freq

    def get_center_freq(self, chan):
        return self._set["frequency"]

    def set_normalized_gain(self, gain, chan):
        if not 0 <= gain <= 1:
            raise RuntimeError("Normalized gain out of range, must be in [0, 1].")
        self._set["gain"] = gain

    def start(self):
        print(type(self).__name__, json.dumps(self._set), flush=True)


class UsrpSource(UsrpBlock):
    def start(self):
        super().start()
        ether.listen(self._tuned(self._file.name), lambda frame: self.emit(STREAM, frame))


class UsrpSink(UsrpBlock):
    def __init__(self, device_addr, stream_args, tsb_tag_name=""):
        super().__init__(device_addr, stream_args)
        if tsb_tag_name != "packet_len":
            raise RuntimeError("without its length tag, a burst would never be ended")
        self.handlers[STREAM] = self._transmit

    def _transmit(self, frame):
        if fault := self._hardware().get("fault"):
            raise RuntimeError(fault)
        for radio in _RADIOS.iterdir():  # a radio hears itself too
            ether.send(self._tuned(radio.name), frame)


usrp_source, usrp_sink = UsrpSource, UsrpSink
