"""Collect the end of a command's standard error, for error messages."""

import threading
from collections.abc import Callable

KEPT_BYTES = 8192


class StderrReader:
    """Reads a stream in a thread, so that its writer never blocks, and keeps the last bytes."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        self._kept = b""
        self._thread = threading.Thread(target=self._drain, args=[read], daemon=True)
        self._thread.start()

    def _drain(self, read: Callable[[], bytes]) -> None:
        while data := read():
            self._kept = (self._kept + data)[-KEPT_BYTES:]

    def wait(self, seconds: float) -> None:
        """Wait at most this long for the stream to end."""
        self._thread.join(seconds)

    def __str__(self) -> str:
        return self._kept.decode(errors="replace").strip()
