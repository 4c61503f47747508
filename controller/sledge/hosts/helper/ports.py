"""Read from /proc which ports programs listen on."""

from __future__ import annotations

import contextlib

from sledge.hosts.helper import disk

_WAITING = {"tcp": "0A", "udp": "07"}
"""The state of a socket that has no peer."""
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")


def listening(process: str, *, loopback: bool) -> list[str] | None:
    """Ports such as "80/tcp" in a process's network. None if the process cannot be seen."""
    found = None
    for table in ("tcp", "tcp6", "udp", "udp6"):
        with contextlib.suppress(OSError):
            if (text := disk.text(f"/proc/{process}/net/{table}")) is None:
                continue
            found = found or []
            for _, local, _, state, *_ in map(str.split, text.splitlines()[1:]):
                address, _, port = local.partition(":")
                if state == _WAITING[table[:3]] and (loopback or address not in _LOOPBACK):
                    found.append(f"{int(port, 16)}/{table[:3]}")
    return found
