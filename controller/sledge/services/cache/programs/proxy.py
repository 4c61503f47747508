"""A cache's main program: run nginx, keep its content within the grant, and write statistics."""

from __future__ import annotations

import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from .eviction import Evictor
from .nginx import Nginx
from .stats import STATS_FILE, CacheStats

_TICK_SECONDS = 0.25
_RECOUNT_SECONDS = 600
"""How often the disk is scanned. A crashed worker or a full index changes files without logging."""
_HITS = {b"HIT", b"REVALIDATED", b"STALE", b"UPDATING"}
_FAILURE = re.compile(rb"429|5(?!01)\d\d")
"""Statuses of an origin in trouble. 501 only means that it does not know a method."""


class CachingProxy:
    """Follows nginx's log to count requests and evict objects, and the grant file to resize."""

    def __init__(self, grant: Path, folder: Path) -> None:
        self._grant = grant
        self._limit = int(grant.read_bytes())
        self._evictor = Evictor(folder / "objects", self._limit)
        self._nginx = Nginx(folder, self._limit)
        self._hits = self._misses = 0
        self._origin_fails = False
        self._fatal_error = ""

    def run(self) -> str:
        """Run until nginx stops, and return the reason."""
        ticked, recounted = 0.0, time.monotonic()
        while (lines := self._nginx.lines(_TICK_SECONDS / 2)) is not None:
            for line in lines:
                self._read(line)
            now = time.monotonic()
            if now - recounted >= _RECOUNT_SECONDS:
                recounted = now
                self._evictor.recount()
            if now - ticked >= _TICK_SECONDS:
                ticked = now
                self._follow_grant()
                self._write_stats()
        return f"nginx stopped: {self._fatal_error or 'it did not say why'}"

    def _read(self, line: bytes) -> None:
        kind, _, rest = line.partition(b" ")
        if kind == b"served":
            outcome, _, key = rest.partition(b"|")
            self._evictor.use(key)
            if outcome in _HITS:
                self._hits += 1
            elif outcome:
                self._misses += 1
        elif kind == b"fetched":
            self._note_origin(status=rest[-3:])  # the status of nginx's last attempt
        else:
            text = line.decode("ascii", "backslashreplace")
            if "[emerg]" in text and "still could not bind" not in text:
                self._fatal_error = text.partition("[emerg] ")[2]
            _log(text)

    def _note_origin(self, status: bytes) -> None:
        if status.isdigit():  # there is no status if the client left first
            fails = bool(_FAILURE.match(status))
            if fails and not self._origin_fails:
                _log(f"A request to the origin ended with status {status.decode()}.")
            self._origin_fails = fails

    def _follow_grant(self) -> None:
        try:
            limit = int(self._grant.read_bytes())
        except (OSError, ValueError):  # the last grant holds until `apply` mends the file
            return
        if limit != self._limit and limit > 0:
            self._limit = limit
            self._evictor.resize(limit)
            self._nginx.resize(limit)

    def _write_stats(self) -> None:
        silent = round(time.monotonic() - self._nginx.answered_at, 1)
        stats = CacheStats(self._evictor.size, self._hits, self._misses, self._origin_fails, silent)
        draft = Path(f"{STATS_FILE}.new")
        with suppress(OSError):
            draft.write_text(stats.encode())
            draft.replace(STATS_FILE)


def _log(text: str) -> None:
    with suppress(OSError):  # a full disk must not stop eviction
        print(text, flush=True)


if __name__ == "__main__":
    sys.exit(CachingProxy(Path(sys.argv[1]), Path("cache")).run())
