"""Ask the kernel which ports programs listen on."""

from __future__ import annotations

import contextlib
import socket
import struct

from sledge.hosts.helper import disk

_WAITING = {"tcp": "0A", "udp": "07"}
"""The state of a socket that has no peer."""
_LOOPBACK = ("0100007F", "00000000000000000000000001000000")

# From linux/netlink.h and linux/sock_diag.h.
_SOCK_DIAG, _BY_FAMILY, _REQUEST_DUMP, _DONE, _LISTENING = 4, 20, 0x301, 3, 1 << 10


def on_machine() -> list[str] | None:
    """Ports such as "80/tcp" on any address of this machine."""
    try:
        tcp = [*_tcp_listeners(socket.AF_INET), *_tcp_listeners(socket.AF_INET6)]
    except OSError:
        return _from_proc("self", ("tcp", "udp"), loopback=True)
    return tcp + (_from_proc("self", ("udp",), loopback=True) or [])


def of_container(pid: int) -> list[str] | None:
    """Those in a process's network that others can reach. None if the process cannot be seen."""
    return _from_proc(str(pid), ("tcp", "udp"), loopback=False)


def _from_proc(process: str, protocols: tuple[str, ...], *, loopback: bool) -> list[str] | None:
    found = None
    for table in (protocol + version for protocol in protocols for version in ("", "6")):
        with contextlib.suppress(OSError):
            if (text := disk.text(f"/proc/{process}/net/{table}")) is None:
                continue
            found = found or []
            for _, local, _, state, *_ in map(str.split, text.splitlines()[1:]):
                address, _, port = local.partition(":")
                if state == _WAITING[table[:3]] and (loopback or address not in _LOOPBACK):
                    found.append(f"{int(port, 16)}/{table[:3]}")
    return found


def _tcp_listeners(family: int) -> list[str]:
    """Ask as `ss` does. For /proc/net/tcp, the kernel walks its whole table of connections."""
    found: list[str] = []
    query = struct.pack("=BBxxI48x", family, socket.IPPROTO_TCP, _LISTENING)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _SOCK_DIAG) as kernel:
        kernel.send(struct.pack("=IHH8x", 16 + len(query), _BY_FAMILY, _REQUEST_DUMP) + query)
        while True:
            messages = kernel.recv(65536)
            while messages:
                length, kind, error = struct.unpack_from("=IH10xi", messages)
                if kind == _DONE and not error:
                    return found
                if kind != _BY_FAMILY:
                    raise OSError(-error, "the kernel does not list sockets")
                found.append(f"{int.from_bytes(messages[20:22], 'big')}/tcp")
                messages = messages[length:]
