from gnuradio import ether
from gnuradio.gr import STREAM, Block


def pub_sink(itemsize, vlen, address, hwm):
    sink = Block()
    sink.handlers[STREAM] = lambda frame: ether.send(address, frame)
    return sink


class SubSource(Block):
    def __init__(self, itemsize, vlen, address, hwm):
        super().__init__()
        self._address = address

    def set_blkd_input_timer_value(self, milliseconds):
        pass

    def start(self):
        ether.listen(self._address, lambda frame: self.emit(STREAM, frame))


sub_source = SubSource
