"""The sockets that carry an SSH connection: TCP, a gateway's channel or a ProxyCommand."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import paramiko

from sledge.errors import HostError

CONNECTION_ERRORS = (OSError, EOFError, paramiko.SSHException)
"""The ways in which paramiko reports a lost connection."""

BUSY = re.compile(b"Exceeded MaxStartups|Not allowed at this time")
PROXY_GRACE_SECONDS = 0.25
STDERR_BYTES = 8192


class SshSocket:
    """A socket for paramiko. Closing it, from any thread, ends every wait on the connection."""

    def __init__(self, stream: socket.socket | paramiko.Channel, timeout: float) -> None:
        stream.settimeout(timeout)
        self._stream = stream
        self._closing = threading.Lock()
        self._closed = False
        self.last_received = time.monotonic()
        self._banner = b""

    def settimeout(self, seconds: float) -> None:
        """Ignore paramiko's timeout, with which it polls for a close. `close` wakes it anyway."""

    def recv(self, size: int) -> bytes:
        try:
            data = self._stream.recv(size)
        except TimeoutError as error:
            if error.errno is None:  # Our own timeout. An errno means that TCP has given up.
                raise
            return b""
        except CONNECTION_ERRORS:
            return b""
        self.last_received = time.monotonic()
        self._banner = self._banner or data
        return data

    def send(self, data: bytes) -> int:
        try:
            return self._stream.send(data)
        except TimeoutError:
            # paramiko would retry for ever, and half a packet cannot be taken back.
            self.close()
            raise EOFError from None

    def close(self) -> None:
        with self._closing:
            if not self._closed:
                self._closed = True
                self._release()

    def banner_error(self) -> HostError | None:
        """After `close`, say why no SSH banner came. None if the sshd may only have been busy."""
        if not self._banner or BUSY.match(self._banner):
            return None
        message = self._banner.splitlines()[0][:80].decode(errors="replace")
        return HostError(f"what answers is not an sshd: it said {message!r}. Check the port.")

    def _release(self) -> None:
        if isinstance(self._stream, socket.socket):
            with suppress(OSError):
                self._stream.shutdown(socket.SHUT_RDWR)
        with suppress(*CONNECTION_ERRORS):
            self._stream.close()


class TcpSocket(SshSocket):
    """A direct TCP connection, tuned for small packets."""

    def __init__(self, stream: socket.socket, timeout: float) -> None:
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        super().__init__(stream, timeout)
        self._tcp = stream

    def recv(self, size: int) -> bytes:
        data = super().recv(size)
        if sys.platform == "linux":
            # sshd holds a small packet back until the previous one is acknowledged, which Linux
            # delays by 40 ms. The kernel resets this option, so it is set after each read.
            with suppress(OSError):
                self._tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return data


class ProxySocket(SshSocket):
    """The standard streams of a ProxyCommand."""

    def __init__(self, command: str, timeout: float) -> None:
        self._command = command
        ours, theirs = socket.socketpair()
        with theirs:
            try:
                # In its own session, so that it cannot prompt, and survives Ctrl-C for a rollback.
                self._process = subprocess.Popen(
                    [os.environ.get("SHELL") or "/bin/sh", "-c", f"exec {command}"],
                    stdin=theirs.fileno(),
                    stdout=theirs.fileno(),
                    stderr=subprocess.PIPE,
                    bufsize=0,
                    start_new_session=True,
                )
            except OSError as error:
                ours.close()
                raise HostError(f"cannot start its ProxyCommand ({error}). Check $SHELL.") from None
        self._stderr = StderrReader(self._read_stderr)
        super().__init__(ours, timeout)

    def banner_error(self) -> HostError | None:
        message = "; ".join(str(self._stderr).splitlines()[-3:])
        dropped = re.search("exchange_identification|reset by peer|Broken pipe", message)
        if self._process.returncode <= 0 or dropped or self._banner:
            return super().banner_error()
        return HostError(
            f"its ProxyCommand failed: {message or f'exit status {self._process.returncode}'}. "
            f"Check that `{self._command}` works without a prompt."
        )

    def _read_stderr(self) -> bytes:
        assert self._process.stderr
        if not (data := self._process.stderr.read(65536)):
            self._process.stderr.close()
        return data

    def _release(self) -> None:
        super()._release()
        self._stderr.wait(PROXY_GRACE_SECONDS)
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


class StderrReader:
    """Keeps the end of a command's standard error. A thread reads it, so it never fills up."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        self._kept = b""
        self._thread = threading.Thread(target=self._drain, args=[read], daemon=True)
        self._thread.start()

    def _drain(self, read: Callable[[], bytes]) -> None:
        while data := read():
            self._kept = (self._kept + data)[-STDERR_BYTES:]

    def wait(self, seconds: float) -> None:
        """Wait at most this long for the stream to end."""
        self._thread.join(seconds)

    def __str__(self) -> str:
        return self._kept.decode(errors="replace").strip()
