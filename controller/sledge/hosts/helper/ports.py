"""Read from /proc which ports programs listen on."""

from __future__ import annotations

import contextlib

from sledge.hosts.helper import disk

_LISTENING = {"tcp": "0A", "udp": "07"}
"""For each protocol, the state that /proc shows for a socket that has no peer."""
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")


def listening(pid: int | None) -> list[str] | None:
    """The ports, such as "80/tcp", that are open on this machine, or in the network of `pid`.

    For a `pid`, ports on loopback are left out, since no client can reach them. The result is None
    if that process cannot be seen.
    """
    found = None
    for table in ("tcp", "tcp6", "udp", "udp6"):
        with contextlib.suppress(OSError):
            if (text := disk.text(f"/proc/{'self' if pid is None else pid}/net/{table}")) is None:
                continue
            found, protocol = found or [], table[:3]
            for _, local, _, state, *_ in map(str.split, text.splitlines()[1:]):
                address, _, port = local.partition(":")
                if state == _LISTENING[protocol] and (pid is None or address not in _LOOPBACK):
                    found.append(f"{int(port, 16)}/{protocol}")
    return found
