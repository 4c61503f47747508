"""HTTP requests to Docker's Unix socket, which fail quickly while the engine hangs."""

from __future__ import annotations

import os
import select
import socket
import threading
from typing import IO

_QUICK_SECONDS = 8
"""The timeout for observing. It is below the 10 s after which a sample counts as missed."""
_PATIENT_SECONDS = 75
"""The timeout for changes. A container may take 60 s to stop."""


def _address() -> str:
    address = os.environ.get("DOCKER_HOST") or "unix:///var/run/docker.sock"
    if not address.startswith("unix://"):
        raise ConnectionError(f"DOCKER_HOST is {address}, and only a Unix socket will do")
    return address[len("unix://") :]


def connect() -> socket.socket:
    address, connection = _address(), socket.socket(socket.AF_UNIX)
    try:
        connection.connect(address)
    except OSError:
        connection.close()
        raise
    return connection


def stream(request: str) -> tuple[int, socket.socket, IO[bytes]]:
    """Send a whole HTTP request whose answer may have no end.

    Returns the status, the connection, and a reader that stands at the start of the body.
    """
    connection = connect()
    connection.sendall(request.encode())
    answer = connection.makefile("rb")
    if len(status := answer.readline().split()) < 2:
        raise ConnectionError("Docker closed the connection")
    while answer.readline().strip():
        pass
    return int(status[1]), connection, answer


class DockerSocket:
    """A client of Docker's socket that remembers when the engine hangs.

    A request that timed out is kept open. Until it is answered, requests that are not `patient`
    fail at once.
    """

    def __init__(self) -> None:
        self._unanswered: socket.socket | None = None
        self._lock = threading.Lock()

    def request(self, method: str, path: str, body: str, patient: bool) -> tuple[int, bytes]:
        address = _address()
        if not patient and self._still_hangs():
            raise TimeoutError
        content = body.encode(errors="surrogateescape")  # an archive is not text
        # HTTP/1.0, so that the answer is never chunked and ends with the connection.
        head = (
            f"{method} {path} HTTP/1.0\r\nHost: docker\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n\r\n"
        )
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_PATIENT_SECONDS if patient else _QUICK_SECONDS)
            try:
                connection.connect(address)
                connection.sendall(head.encode() + content)
                answer = b"".join(iter(lambda: connection.recv(65536), b""))
            except socket.timeout:  # which is a TimeoutError only from Python 3.10
                with self._lock:
                    self._unanswered = self._unanswered or connection.dup()
                raise TimeoutError from None
        if not answer:
            raise ConnectionError("it closed the connection")
        return int(answer.split(None, 2)[1]), answer.partition(b"\r\n\r\n")[2]

    def _still_hangs(self) -> bool:
        with self._lock:
            if self._unanswered and select.select([self._unanswered], [], [], 0)[0]:
                self._unanswered.close()
                self._unanswered = None
            return self._unanswered is not None
