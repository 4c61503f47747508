"""gr-ieee802-11's MAC and PHY between a TAP device and a radio."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import foo
import ieee802_11
import pmt
from gnuradio import blocks, gr
from wifi_phy_hier import wifi_phy_hier

from .radios import open_usrp, open_virtual
from .records import Interface, Phy, Usrp
from .tap import Tap

_AMPLITUDE = 0.6  # OFDM's peaks must stay within the converter's range
_BURST_BUFFER = 200_000  # twice the longest padded frame, or the padding block's thread dies
_SYMBOL_BLOCKS = ("fft_vxx_0_0", "digital_ofdm_carrier_allocator_cvc_0_0_0")
_SYMBOL_BUFFER = 4096


class _Port(gr.basic_block):  # type: ignore[misc]
    """Passes packets into and out of the flowgraph. Upstream's ether_encap leaks memory."""

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        super().__init__(name="tap", in_sig=None, out_sig=None)
        self._deliver = deliver
        self._out = pmt.intern("out")
        self.message_port_register_out(self._out)
        self.message_port_register_in(pmt.intern("in"))
        self.set_msg_handler(pmt.intern("in"), self.receive)

    def send(self, body: bytes) -> None:
        vector = pmt.init_u8vector(len(body), list(body))
        self.message_port_pub(self._out, pmt.cons(pmt.PMT_NIL, vector))

    def receive(self, message: Any) -> None:
        self._deliver(bytes(pmt.u8vector_elements(pmt.cdr(message))))


class Flowgraph(gr.top_block):  # type: ignore[misc]
    """The whole transceiver: TAP device, MAC, PHY and radio."""

    def __init__(self, tap: Tap, interface: Interface, phy: Phy, usrp: Usrp | None) -> None:
        super().__init__("sledge wifi")
        self.port = _Port(tap.deliver)
        mac = ieee802_11.mac(list(tap.own), list(tap.peer), list(min(tap.own, tap.peer)))
        modem = _modem(phy)
        scale = blocks.multiply_const_cc(_AMPLITUDE)
        pad = foo.packet_pad2(False, False, 0.0, phy.pad_front, phy.pad_tail)
        for block in (scale, pad):
            block.set_min_output_buffer(_BURST_BUFFER)
        radio = open_usrp(usrp, phy) if usrp else open_virtual(self, interface, phy)

        self.msg_connect((self.port, "out"), (mac, "app in"))
        self.msg_connect((mac, "phy out"), (modem, "mac_in"))
        self.connect(radio.source, modem, scale, pad, radio.sink)
        self.msg_connect((modem, "mac_out"), (self.port, "in"))


def _modem(phy: Phy) -> Any:
    modem = wifi_phy_hier(
        bandwidth=phy.sample_rate,
        encoding=getattr(ieee802_11, phy.encoding.upper()),
        frequency=phy.frequency,
    )
    # Upstream sizes these in samples although their items are whole symbols, which takes 1 GB.
    for name in _SYMBOL_BLOCKS:
        if hasattr(modem, name):
            getattr(modem, name).set_min_output_buffer(_SYMBOL_BUFFER)
    return modem
