"""A virtual radio that uses real ZeroMQ as srsLTE does: REP to transmit, and REQ to receive."""

import queue
import threading
import time

import zmq


class ZmqRadio:
    def __init__(self, tx_port, rx_port, **_):
        self._context = zmq.Context()
        self._context.linger = 0
        self._tx = self._context.socket(zmq.REP)
        self._tx.bind(tx_port)
        self._blocks, self._rest = queue.SimpleQueue(), b""
        threading.Thread(target=self._ask, args=[rx_port], daemon=True).start()

    def _ask(self, port):
        with self._context.socket(zmq.REQ) as rx:
            try:
                rx.connect(port)
                while True:
                    rx.send(b"\xff")
                    self._blocks.put(rx.recv())
            except zmq.ContextTerminated:
                pass

    def transmit(self, samples):
        self._tx.recv()
        self._tx.send(samples)

    def receive(self, size):
        while len(self._rest) < size:
            self._rest += self._blocks.get(timeout=120)
        block, self._rest = self._rest[:size], self._rest[size:]
        return block

    def close(self):
        self._tx.close()
        self._context.term()


def exchange_silence(device_args):
    """Start a thread that passes samples at a hundredth of real time. Returns after the first."""
    args = dict(pair.split("=") for pair in device_args.split(","))
    radio, subframe = ZmqRadio(**args), bytes(8 * int(float(args["base_srate"]) / 1000))

    def exchange():
        radio.transmit(subframe)
        radio.receive(len(subframe))

    def repeat():
        while True:
            exchange()
            time.sleep(0.1)

    exchange()
    threading.Thread(target=repeat, daemon=True).start()
