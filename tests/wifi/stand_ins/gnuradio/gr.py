import os
from itertools import pairwise

sizeof_gr_complex = 8
STREAM = "stream"


def version():
    return os.environ.get("STAND_IN_VERSION", "3.10.5.1")


def major_version():
    return version().split(".")[0]


def api_version():
    return version().split(".")[1]


def enable_realtime_scheduling():
    pass


class Block:
    """Passes its stream on. An exception ends its work for good, and the process lives on."""

    def __init__(self):
        self.min_output_buffer = 8192
        self.followers = {}
        self.handlers = {STREAM: lambda item: self.emit(STREAM, item)}
        self.dead = False

    def set_min_output_buffer(self, items):
        self.min_output_buffer = items

    def start(self):
        pass

    def emit(self, port, item):
        for block, inlet in self.followers.get(port, ()):
            try:
                if not block.dead:
                    block.handlers[inlet](item)
            except Exception as error:
                block.dead = True
                thread = f"thread[thread-per-block[20]: <block {type(block).__name__}(25)>]"
                print(f"thread_body_wrapper :error: ERROR {thread}: {error}", flush=True)


class BasicBlock(Block):
    def __init__(self, name, in_sig, out_sig):
        super().__init__()

    def message_port_register_in(self, port):
        self.handlers[port] = None

    def message_port_register_out(self, port):
        self.followers[port] = []

    def set_msg_handler(self, port, handler):
        # The real one finds the handler again by its name.
        self.handlers[port] = getattr(self, handler.__name__)

    def message_port_pub(self, port, message):
        self.emit(port, message)


class TopBlock:
    def __init__(self, name):
        self._blocks = set()

    def connect(self, *chain):
        ends = [each if isinstance(each, tuple) else (each, STREAM) for each in chain]
        for (source, _), (sink, _) in pairwise(ends):
            self.msg_connect((source, STREAM), (sink, STREAM))

    def msg_connect(self, source, sink):
        if sink[1] not in sink[0].handlers:
            raise ValueError(f"invalid msg port in connect(): {sink[1]}")
        source[0].followers.setdefault(source[1], []).append(sink)
        self._blocks |= {source[0], sink[0]}

    def start(self):
        for block in self._blocks:
            block.start()

    def stop(self):
        for block in self._blocks:
            block.dead = True

    def wait(self):
        pass


basic_block, top_block = BasicBlock, TopBlock
