"""A mock that is checked after every exchange, and on which a controller can be cut off."""

import threading

from sledge import HostError, MockLab
from tests.rigs.labs import assert_safe


class Killed(BaseException):
    """The controller's end, which nothing in it can handle."""


class Watched(MockLab):
    """A mock that checks the guarantees after every exchange, and can act at any one of them."""

    def __init__(self, folder):
        super().__init__(folder)
        self.countdown, self.trouble = None, None
        self._turn = threading.Lock()

    def connect(self, endpoint):
        link = super().connect(endpoint)
        exchange = link.call

        def call(request, timeout):
            with self._turn:
                if self.countdown is not None and self.countdown < 0 and self.trouble == "kill":
                    raise Killed
                reply = exchange(request, timeout)
                only_reads = request["args"].get("method") == "GET"
                if request["op"] in ("write", "start", "stop", "docker") and not only_reads:
                    assert_safe(self)
                if self.countdown is not None:
                    self.countdown -= 1
                    if self.countdown == -1 and self.trouble == "cut":
                        link.close()
                        raise HostError("the connection was lost")
                return reply

        link.call = call
        return link
