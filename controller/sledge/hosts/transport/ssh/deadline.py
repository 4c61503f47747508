"""One time limit for all the steps of a login."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sledge.errors import HostError


class Deadline:
    """The time by which a login must be done, counted from when this object is made."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        # Never zero, which sockets take to mean "do not block".
        return max(self._end - time.monotonic(), 0.001)

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end

    def missed(self, what: str, remedy: str) -> HostError:
        return HostError(f"{what} within {self.seconds:g} s. {remedy}, or raise ssh.timeout.")

    @contextmanager
    def enforced(self, abort: Callable[[], None]) -> Iterator[None]:
        """Call `abort` if the block still runs at the deadline, for waits that take no timeout."""
        timer = threading.Timer(self.left, abort)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
