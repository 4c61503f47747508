"""Read a testbed file again when it changes, for commands that keep running."""

import logging
import threading
from pathlib import Path

from sledge.errors import InputError
from sledge.loading.testbed_file import load_testbed
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


class WatchedFile:
    """A testbed file that is reloaded. After a broken edit, the last good version stays."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path)
        self._lock = threading.Lock()
        self._stamp = self._current_stamp()
        self._testbed = load_testbed(path)
        self.error: InputError | None = None

    def testbed(self) -> Testbed:
        with self._lock:
            if (stamp := self._current_stamp()) != self._stamp:
                self._stamp = stamp
                try:
                    self._testbed, self.error = load_testbed(self._path), None
                except InputError as error:
                    self.error = error
                    log.warning("%s\nThe last good version stays in force.", error)
            return self._testbed

    def _current_stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_ctime_ns
