"""A session with a host's helper: start it, send it requests, and notice when it has gone.

Each request and reply is a line of JSON. If a reply has `bytes`, that many raw bytes follow its
line, and then its id on a line of its own. The caller finds them in the result's `data`.
"""

import contextlib
import io
import itertools
import json
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import IO, Any, Protocol

from sledge.errors import HostError
from sledge.hosts.transport import bundle
from sledge.hosts.transport.endpoint import Endpoint, Pipe

_MOST_RAW_BYTES = 8 << 20
_GARBLED = "another program printed into the connection. Keep the host's login scripts quiet"


class Session(Protocol):
    """Carries requests to one machine's helper. Many threads may call at once."""

    @property
    def is_open(self) -> bool: ...

    def call(self, request: dict[str, Any], timeout: float) -> dict[str, Any]: ...

    def close(self) -> None: ...


class _PipeReader(io.RawIOBase):
    """A pipe's output as a raw file, for `io.BufferedReader`."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        self._chunks = iter(read, b"")
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(rest))
        buffer[:size], self._rest = rest[:size], rest[size:]
        return size


class PipeSession:
    """A helper at the far end of a pipe. Each side detects a lost peer by its heartbeats."""

    def __init__(self, pipe: Pipe, endpoint: Endpoint) -> None:
        self._pipe = pipe
        self._endpoint = endpoint
        self._ids = itertools.count()
        self._waiting: dict[int, Future[dict[str, Any]]] = {}
        self._sending = threading.Lock()
        self._greeted = threading.Event()
        self._closed = threading.Event()
        self._why_closed = ""
        self._heard = time.monotonic()
        threading.Thread(target=self._listen, daemon=True).start()
        # The helper's timeout is longer than ours, so we never act on a lock that has lapsed.
        packed = bundle.packed(idle_timeout=2 * endpoint.timeout)
        # In a thread, since the write blocks if the host's Python never starts to read.
        threading.Thread(target=self._send, args=[packed], daemon=True).start()
        if not self._greeted.wait(endpoint.timeout):
            self._end(f"{endpoint.python} did not start within {endpoint.timeout:g} s")
        if not self.is_open:
            raise HostError(self._why_closed)
        threading.Thread(target=self._beat, daemon=True).start()

    @property
    def is_open(self) -> bool:
        return not self._closed.is_set()

    def call(self, request: dict[str, Any], timeout: float) -> dict[str, Any]:
        number = next(self._ids)
        reply = self._waiting[number] = Future()
        try:
            self._send(json.dumps({"id": number, **request}).encode() + b"\n")
            if not self.is_open:
                raise HostError(self._why_closed)
            return reply.result(timeout)
        except TimeoutError:
            # Closing the session ends the helper, so the step cannot finish unnoticed later.
            self._end(f"`{request['op']}` did not end within {timeout:g} s")
            raise HostError(self._why_closed) from None
        finally:
            del self._waiting[number]

    def close(self) -> None:
        self._end("the connection has been closed")

    def _send(self, line: bytes) -> None:
        # A broken pipe is reported by `_listen`, which learns the cause, or else by `_beat`.
        with self._sending, contextlib.suppress(OSError):
            self._pipe.write(line)

    def _listen(self) -> None:
        with io.BufferedReader(_PipeReader(self._read), 65536) as stream:
            while (line := stream.readline()).endswith(b"\n"):
                self._receive(line, stream)
        if self._greeted.is_set():
            self._end("the connection was lost")
        else:
            complaint = " ".join(self._pipe.stderr().strip().splitlines()[-3:])
            self._end(
                f"{self._endpoint.python} did not start: {complaint or 'it said nothing'}. "
                "The host needs Linux and Python 3.8 or newer: set `python` to its path"
            )

    def _read(self) -> bytes:
        chunk = self._pipe.read()
        self._heard = time.monotonic()
        return chunk

    def _receive(self, line: bytes, stream: IO[bytes]) -> None:
        if not self._greeted.is_set():
            if line.decode(errors="replace").strip() == bundle.GREETING:
                self._greeted.set()
        elif line.startswith(b'{"id": '):  # a login script's background job may still print
            reply = json.loads(line)
            if "bytes" in reply:
                reply["result"]["data"] = stream.read(min(reply["bytes"], _MOST_RAW_BYTES))
                # If another program printed among the bytes, the id is not the next line.
                if (last := stream.readline(32)) != b"%d\n" % reply["id"]:
                    self._end(_GARBLED if last else "the connection was lost")
            if (waiting := self._waiting.get(reply["id"])) and not waiting.done():
                waiting.set_result(reply)

    def _beat(self) -> None:
        timeout = self._endpoint.timeout
        while not self._closed.wait(timeout / 5):
            if time.monotonic() - self._heard > timeout:
                self._end(f"it has not answered for {timeout:g} s")
            else:
                self._send(b"\n")

    def _end(self, why: str) -> None:
        self._why_closed = self._why_closed or why
        self._closed.set()
        self._greeted.set()
        for waiting in list(self._waiting.values()):
            with contextlib.suppress(Exception):  # it has just been answered
                waiting.set_exception(HostError(self._why_closed))
        self._pipe.close()
