"""The TAP device of a link, and the translation between its frames and 802.11's."""

from __future__ import annotations

import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterator

from .records import MTU, PROBE_TOS, Interface

_TUNSETIFF = 0x400454CA
_SIOCGIFHWADDR = 0x8927
_IFF_TAP, _IFF_NO_PI = 0x0002, 0x1000
_IPV4 = b"\x08\x00"
_ETHERNET_HEADER = 14
_LLC = b"\xaa\xaa\x03\x00\x00\x00" + _IPV4
_DATA_FRAME = b"\x08\x00"
_MAC_HEADER = 24
_QUEUED_PACKETS = 16
_PROBES_PER_SECOND = 10


def mac_of(address: str) -> bytes:
    """The 802.11 address of the end with this IP address, which both ends can work out."""
    return b"\x02\x53" + socket.inet_aton(address)


class Tap:
    """A link's TAP device, which lasts as long as the process. Only creating it needs root."""

    def __init__(self, interface: Interface) -> None:
        self.own, self.peer = mac_of(interface.address), mac_of(interface.peer)
        self.received_bytes = 0
        self._fd = os.open("/dev/net/tun", os.O_RDWR)
        request = struct.pack("16sH22x", interface.name.encode(), _IFF_TAP | _IFF_NO_PI)
        fcntl.ioctl(self._fd, _TUNSETIFF, request)
        for command in _commands(interface):
            subprocess.run(command.split(), check=True)
        self.read_device_mac()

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
            os.write(self._fd, self._device_mac + self.peer + _IPV4 + packet)
            self.received_bytes += len(packet)

    def read_device_mac(self) -> None:
        """Read the device's MAC address, which udev may change. The kernel drops others' frames."""
        self._device_mac = fcntl.ioctl(self._fd, _SIOCGIFHWADDR, bytes(40))[18:24]


def _move_into_namespace(name: str, namespace: str) -> Iterator[str]:
    if os.path.exists(f"/var/run/netns/{namespace}"):  # from a run whose folder was wiped
        yield f"ip netns delete {namespace}"
    yield f"ip netns add {namespace}"
    yield f"ip link set {name} netns {namespace}"
    yield f"ip -n {namespace} link set lo up"


def _commands(interface: Interface) -> Iterator[str]:
    name, charge = interface.name, interface.least_charge
    ip, tc = "ip", "tc"
    if namespace := interface.namespace:
        yield from _move_into_namespace(name, namespace)
        ip, tc = f"ip -n {namespace}", f"tc -n {namespace}"
    # There is one peer, so no ARP is needed. A fixed neighbour entry would be lost with a new MAC.
    yield f"{ip} link set {name} arp off mtu {MTU} txqueuelen {_QUEUED_PACKETS} gso_max_segs 1 up"
    # The flowgraph takes every packet at once, so only here can a queue be bounded. The health
    # check has its own class, or a tenant who fills the link would have it restarted.
    yield f"{tc} qdisc replace dev {name} root handle 1: htb default 1"
    for class_id, rate in (("1:1", interface.rate), ("1:2", 8 * charge * _PROBES_PER_SECOND)):
        shape = f"rate {rate}bit mpu {charge} quantum 1514"
        yield f"{tc} class add dev {name} parent 1: classid {class_id} htb {shape}"
    probes = f"match ip protocol {socket.IPPROTO_ICMP:d} 0xff match ip tos {PROBE_TOS} 0xff"
    yield f"{tc} filter add dev {name} parent 1: protocol ip u32 {probes} flowid 1:2"
    yield f"{ip} address add {interface.address}/30 dev {name}"
    if namespace:  # so that a client reaches its node's other addresses, as a phone does
        yield f"{ip} route add default via {interface.peer}"
