"""Open the flowgraph's radio: a USRP, or ZeroMQ sockets in its place."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

from gnuradio import gr

from .records import Interface, Phy, Usrp

_LOCK_SECONDS = 3
_BURSTS_QUEUED = 16  # a receiver that is short of CPU loses samples, as it would from a USRP


class RadioBlocks(NamedTuple):
    """The GNU Radio blocks that receive and send a radio's samples."""

    source: Any
    sink: Any


def open_usrp(usrp: Usrp, phy: Phy) -> RadioBlocks:
    from gnuradio import uhd

    stream = uhd.stream_args(cpu_format="fc32", channels=[0])
    source = uhd.usrp_source(usrp.args, stream)
    sink = uhd.usrp_sink(usrp.args, stream, "packet_len")
    # Both blocks share one motherboard, so one of them sets its references.
    source.set_clock_source(usrp.clock, 0)
    if usrp.clock != "internal":  # an N210 has no time source of that name
        source.set_time_source(usrp.clock, 0)
        _await_lock(source, usrp.clock)
    for block, gain in ((source, usrp.rx_gain), (sink, usrp.tx_gain)):
        block.set_samp_rate(phy.sample_rate)
        block.set_center_freq(uhd.tune_request(phy.frequency, usrp.lo_offset), 0)
        block.set_normalized_gain(gain, 0)
        # UHD takes the nearest setting that it can, and could transmit in somebody else's band.
        _require("sample rate", phy.sample_rate, block.get_samp_rate())
        _require("frequency", phy.frequency, block.get_center_freq(0))
    gr.enable_realtime_scheduling()
    return RadioBlocks(source, sink)


def _await_lock(block: Any, clock: str) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while not block.get_mboard_sensor("ref_locked", 0).to_bool():
        if time.monotonic() > deadline:
            raise SystemExit(f"The radio failed to lock to {clock} source.")
        time.sleep(0.1)


def _require(setting: str, wanted: float, actual: float) -> None:
    if not math.isclose(wanted, actual, rel_tol=1e-6):
        raise SystemExit(
            f"The radio cannot take a {setting} of {wanted / 1e6:g} MHz: it chose {actual / 1e6:g}."
        )


def open_virtual(graph: Any, interface: Interface, phy: Phy) -> RadioBlocks:
    """Open ZeroMQ sockets in place of a radio.

    Only frames are carried, so an idle link costs nothing. A frame that nobody listens for is lost.
    """
    from gnuradio import analog, blocks, zeromq

    def air(sender: str) -> str:
        return f"ipc://@sledge-wifi-{phy.frequency:.0f}-{sender}"

    sink = zeromq.pub_sink(gr.sizeof_gr_complex, 1, air(interface.address), hwm=_BURSTS_QUEUED)
    bursts = zeromq.sub_source(gr.sizeof_gr_complex, 1, air(interface.peer), hwm=_BURSTS_QUEUED)
    bursts.set_blkd_input_timer_value(1)  # a source that found nothing would sleep for 250 ms
    # The frame detector divides by the power. With less noise than this, its rounding errors
    # after a frame look like the next one, and short frames are lost.
    noise = analog.fastnoise_source_c(analog.GR_GAUSSIAN, 1e-2)
    source = blocks.add_cc()
    graph.connect(bursts, (source, 0))
    graph.connect(noise, (source, 1))
    return RadioBlocks(source, sink)
