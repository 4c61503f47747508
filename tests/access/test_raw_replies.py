"""Raw bytes in a session's replies, over a pipe that delivers them in small pieces."""

import queue
from contextlib import closing

import pytest

from sledge import HostError
from sledge.hosts import Endpoint
from sledge.hosts.transport.session import PipeSession


class ScriptedPipe:
    """Greets, and answers the first request with `reply`."""

    def __init__(self, reply):
        self._reply, self._output = reply, queue.Queue()
        self._output.put(b"sledge helper 1\n")

    def read(self):
        return self._output.get()

    def write(self, data):
        if data.startswith(b'{"id": 0'):
            for start in range(0, len(self._reply), 3):
                self._output.put(self._reply[start : start + 3])

    def close(self):
        self._output.put(b"")


def call(reply):
    with closing(PipeSession(ScriptedPipe(reply), Endpoint("lab"))) as session:
        return session.call({"op": "read"}, 60)["result"]


def test_noise_between_replies_is_ignored():
    assert call(b'hello\n{"id": 0, "result": {}, "bytes": 4}\n\0\n\xff\n0\n') == {
        "data": b"\0\n\xff\n"
    }


def test_noise_among_the_bytes_is_an_error_and_never_data():
    with pytest.raises(HostError, match="login scripts"):
        call(b'{"id": 0, "result": {}, "bytes": 4}\nabhello\ncd0\n')
