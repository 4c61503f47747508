"""An adaptive DASH client that follows or loops one video. It fetches, but does not decode."""

from __future__ import annotations

import sys
import threading
import time
from dataclasses import replace
from http.client import HTTPConnection, HTTPException
from urllib.parse import urljoin, urlsplit

from .login import drop_root
from .manifest import Rung, read_ladder
from .playback import BUFFER_SEGMENTS, Playback, choose, estimate

_REPORT_SECONDS = 0.5
_SILENCE_SECONDS = 10
_RETRY_SECONDS = 1


class Player:
    """Fetches segments in one thread (`play`), and writes its report in another (`report`)."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self._manifest = parts.path
        self._connection = HTTPConnection(parts.netloc, timeout=_SILENCE_SECONDS)
        self._playback = Playback()
        self._played = 0  # the number of the last segment
        self._last_active = time.monotonic()
        self._lock = threading.Lock()  # so that no report shows a stall that a segment just averted

    def report(self) -> None:
        while True:
            with self._lock:
                viewing = self._playback.at(time.monotonic())
            replace(viewing, idle_seconds=time.monotonic() - self._last_active).save()
            time.sleep(_REPORT_SECONDS)

    def play(self) -> None:
        while True:
            try:
                self._stream()
            except (OSError, HTTPException) as error:
                print(f"cannot fetch the video: {error}", flush=True)
                self._last_active = time.monotonic()
                self._connection.close()
                time.sleep(_RETRY_SECONDS)

    def _stream(self) -> None:
        ladder: dict[int, Rung] = {}
        throughput, previous = 0.0, 0
        while True:
            if all(rung.live for rung in ladder.values()):
                ladder = read_ladder(self._get(self._manifest))
            if not ladder:
                raise HTTPException("the manifest lists no picture")
            bitrate = choose(list(ladder), throughput, previous)
            rung = ladder[bitrate]
            if (number := rung.following(self._played)) is None:
                time.sleep(_REPORT_SECONDS)
                continue
            if bitrate != previous:
                self._get(rung.initialization)
            buffer = self._playback.at(time.monotonic()).buffer_seconds
            time.sleep(max(0, buffer - (BUFFER_SEGMENTS - 1) * rung.segment_seconds))

            began = time.monotonic()
            size = len(self._get(rung.segments[number - rung.first]))
            with self._lock:
                now = time.monotonic()
                self._playback = self._playback.with_segment(now, bitrate, rung.segment_seconds)
            throughput = estimate(throughput, 8 * size / (now - began))
            self._played = number
            if bitrate != previous:
                print(f"playing at {bitrate / 1000:g} kbit/s", flush=True)
            previous = bitrate

    def _get(self, path: str) -> bytes:
        self._connection.request("GET", urljoin(self._manifest, path))
        response = self._connection.getresponse()
        if response.status != 200:
            raise HTTPException(f"{path}: {response.status} {response.reason}")
        body = bytearray()
        while chunk := response.read1():
            self._last_active = time.monotonic()
            body += chunk
        response.close()
        if response.length:
            raise HTTPException(f"{path}: the last {response.length} bytes did not arrive")
        return bytes(body)


def main(url: str) -> None:
    drop_root()
    player = Player(url)
    threading.Thread(target=player.report, daemon=True).start()
    player.play()


if __name__ == "__main__":
    main(sys.argv[1])
