"""The TAP device of a link, and the translation between its frames and 802.11's."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterator

from .records import MTU, Interface

_TUNSETIFF = 0x400454CA
_IFF_TAP, _IFF_NO_PI = 0x0002, 0x1000
_IPV4 = b"\x08\x00"
_ETHERNET_HEADER = 14
_LLC = b"\xaa\xaa\x03\x00\x00\x00" + _IPV4
_DATA_FRAME = b"\x08\x00"
_MAC_HEADER = 24


def mac_of(address: str) -> bytes:
    """A locally administered address, which both ends can work out."""
    return b"\x02\x53" + socket.inet_aton(address)


class Tap:
    """Needs root to make, but not to use. The device lasts as long as the process."""

    def __init__(self, interface: Interface) -> None:
        self.own, self.peer = mac_of(interface.address), mac_of(interface.peer)
        self.received_bytes = 0
        self._fd = os.open("/dev/net/tun", os.O_RDWR)
        request = struct.pack("16sH22x", interface.name.encode(), _IFF_TAP | _IFF_NO_PI)
        fcntl.ioctl(self._fd, _TUNSETIFF, request)
        for command in _commands(interface):
            subprocess.run(command.split(), check=True)

    def outgoing(self) -> Iterator[bytes]:
        """Each packet that can cross, as the body of an 802.11 frame."""
        while frame := os.read(self._fd, 65536):
            packet = frame[_ETHERNET_HEADER:]
            if frame[12:14] == _IPV4 and len(packet) <= MTU:
                yield _LLC + packet

    def deliver(self, frame: bytes) -> None:
        """Pass on an 802.11 frame if the peer sent it to us. A radio also hears all the others."""
        addresses, body = frame[4:16], frame[_MAC_HEADER:]
        if frame[:2] == _DATA_FRAME and addresses == self.own + self.peer and body[:8] == _LLC:
            packet = body[len(_LLC) :]
            os.write(self._fd, addresses + _IPV4 + packet)
            self.received_bytes += len(packet)


def _commands(interface: Interface) -> list[str]:
    name, namespace = interface.name, interface.namespace
    own, peer = mac_of(interface.address).hex(":"), mac_of(interface.peer).hex(":")
    moving = []
    ip, tc = "ip", "tc"
    if namespace:
        ip, tc = f"ip -n {namespace}", f"tc -n {namespace}"
        if os.path.exists(f"/var/run/netns/{namespace}"):  # from a run whose folder was wiped
            moving.append(f"ip netns delete {namespace}")
        moving += [
            f"ip netns add {namespace}",
            f"ip link set {name} netns {namespace}",
            f"{ip} link set lo up",
        ]
    return [
        *moving,
        f"{ip} link set {name} address {own} mtu {MTU} up",
        # The flowgraph takes every packet at once, so only here can a queue be bounded.
        f"{tc} qdisc replace dev {name} root tbf rate {interface.rate}bit "
        f"mpu {interface.least_charge} burst 4kb latency 100ms",
        f"{ip} address add {interface.address}/30 dev {name}",
        f"{ip} neighbour replace {interface.peer} lladdr {peer} dev {name} nud permanent",
    ]
