"""Runs nginx, follows its requests, keeps its content within the grant, and reports."""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from pathlib import Path

from .nginx import Nginx
from .report import REPORT_FILE, Report
from .store import Store

_TICK_SECONDS = 0.25
_RECOUNT_SECONDS = 600
"""A worker that crashes, or nginx itself when its index is full, changes the disk unannounced."""
_HITS = {b"HIT", b"REVALIDATED", b"STALE", b"UPDATING"}
_NO_ANSWER = (b"502", b"504")


class Warden:
    def __init__(self, grant: Path, folder: Path) -> None:
        self._grant = grant
        self._limit = int(grant.read_bytes())
        self._store = Store(folder / "objects", self._limit)
        self._nginx = Nginx(folder, self._limit)
        self._hits = self._misses = 0
        self._origin_fails = False
        self._last_words = ""

    def run(self) -> str:
        """Until nginx stops, and then tell why."""
        ticked, recounted = 0.0, time.monotonic()
        while (lines := self._nginx.lines(_TICK_SECONDS / 2)) is not None:
            for line in lines:
                self._hear(line)
            now = time.monotonic()
            if now - recounted >= _RECOUNT_SECONDS:
                recounted = now
                self._store.recount()
            if now - ticked >= _TICK_SECONDS:
                ticked = now
                self._follow_grant()
                self._report()
        return f"nginx stopped: {self._last_words or 'it did not say why'}"

    def _hear(self, line: bytes) -> None:
        if line.startswith(b"served ") and line.count(b"|") >= 2:
            outcome, origin_status, key = line.partition(b" ")[2].split(b"|", 2)
            self._store.use(key)
            self._hits += outcome in _HITS
            self._misses += outcome not in _HITS
            if origin_status.strip(b"-"):
                self._origin_fails = origin_status.endswith(_NO_ANSWER)
            return
        text = line.decode("ascii", "backslashreplace")
        if "[emerg]" in text and "still could not bind" not in text:
            self._last_words = text.partition("[emerg] ")[2]
        with suppress(OSError):  # on a full disk, evicting matters most
            print(text, flush=True)

    def _follow_grant(self) -> None:
        try:
            limit = int(self._grant.read_bytes())
        except (OSError, ValueError):  # the last grant holds until `apply` mends the file
            return
        if limit != self._limit and limit > 0:
            self._limit = limit
            self._store.resize(limit)
            self._nginx.resize(limit)

    def _report(self) -> None:
        report = Report(self._store.size, self._hits, self._misses, self._origin_fails)
        draft = Path(f"{REPORT_FILE}.new")
        with suppress(OSError):
            draft.write_text(report.encode())
            draft.replace(REPORT_FILE)


if __name__ == "__main__":
    sys.exit(Warden(Path(sys.argv[1]), Path("cache")).run())
