from gnuradio.gr import STREAM, Block

_LONGEST_FRAME = 41_280


class PacketPad(Block):
    def __init__(self, debug, delay, delay_sec, pad_front, pad_tail):
        super().__init__()
        self._needed = 2 * (pad_front + _LONGEST_FRAME + pad_tail)
        self.handlers[STREAM] = self._pad

    def _pad(self, frame):
        if self.min_output_buffer < self._needed:
            raise RuntimeError("Buffer too small for min_noutput_items")
        self.emit(STREAM, frame)


packet_pad2 = PacketPad
