"""Machine-wide locks: for a node's controller, and for claims on radios and ports.

Each is an abstract Unix socket. All logins see it, it leaves no file, the kernel frees it the
moment its holder dies, and whoever connects is told who the holder is.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import socket

from sledge.hosts.helper import disk


def _address(name: str) -> str:
    return f"\0sledge/{hashlib.sha256(name.encode()).hexdigest()[:32]}"


def take(name: str) -> socket.socket | None:
    """Take a lock, and return the socket that holds it. None if it is taken."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        listener.bind(_address(name))
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            return None
        raise
    listener.listen()
    return listener


def share(name: str) -> socket.socket:
    """Take a shared lock, which any number of processes can hold."""
    holder = socket.socket(socket.AF_UNIX)
    holder.bind(f"{_address(name)}/{os.geteuid()}/{os.urandom(8).hex()}")
    return holder


def sharers(name: str) -> set[int]:
    """The user ids of the processes that hold a shared lock."""
    sockets = disk.text("/proc/net/unix") or ""
    return {int(uid) for uid in re.findall(rf"@{_address(name)[1:]}/(\d{{1,9}})/", sockets)}


def answer(listener: socket.socket, holder: str) -> None:
    """Accept one connection and send it the holder's name. Raises OSError after a shutdown."""
    with listener.accept()[0] as asker, contextlib.suppress(OSError):
        asker.sendall(holder.encode())


def ask(name: str) -> str | None:
    """Return the holder of a lock: None if it is free, and "" if the holder does not answer."""
    with socket.socket(socket.AF_UNIX) as asker:
        asker.settimeout(2)
        try:
            asker.connect(_address(name))
            return asker.recv(65536).decode(errors="replace")
        except ConnectionError:
            return None
        except OSError:
            return ""
