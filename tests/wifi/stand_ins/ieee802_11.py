import zlib

from gnuradio.gr import Block

BPSK_1_2, BPSK_3_4, QPSK_1_2, QPSK_3_4, QAM16_1_2, QAM16_3_4, QAM64_2_3, QAM64_3_4 = range(8)


class Mac(Block):
    def __init__(self, src_mac, dst_mac, bss_mac):
        super().__init__()
        self._header = bytes([8, 0, 0, 0, *dst_mac, *src_mac, *bss_mac, 0, 0])
        self.handlers["app in"] = self._frame

    def _frame(self, message):
        if len(message[1]) > 1500:
            raise ValueError("Frame too large (> 1500)")
        frame = self._header + message[1]
        self.emit("phy out", ({}, frame + zlib.crc32(frame).to_bytes(4, "little")))


mac = Mac
