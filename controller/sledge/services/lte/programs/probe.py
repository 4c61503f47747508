"""Exit 1 if the unit's program has stopped serving GTP-U. Arguments: `enb` or `epc`, ADDRESS.

Neither program prints anything while its cell is idle, so each is sent a packet. If the probe
itself meets an error, it exits 0, because a failure restarts the whole cell.
"""

from __future__ import annotations

import json
import socket
import sys
import time
from pathlib import Path

GTP_U_PORT = 2152
PATIENCE_SECONDS = 4
ECHO_REQUEST = bytes.fromhex("3201 0004 00000000 0000 0000")
# User data that holds an IPv4 header with a wrong checksum, which the EPC's kernel drops.
DISCARDED_DATA = bytes.fromhex("30ff 0014 00000000 45") + bytes(19)


def enb_answers(link: socket.socket) -> bool:
    """Whether srsenb answers an echo request. It gets several, since a flood can crowd one out."""
    link.settimeout(PATIENCE_SECONDS / 20)
    for _ in range(20):
        link.send(ECHO_REQUEST)
        try:
            return bool(link.recv(64))
        except socket.timeout:
            continue
    return False


def epc_reads(link: socket.socket) -> bool:
    """Whether srsepc reads a packet that is sent to it.

    It answers no echo request, so this watches the queues of the UDP sockets in its namespace.
    """
    pid = json.loads(Path(".run.json").read_text())["program"][0]
    link.send(DISCARDED_DATA)
    deadline, before = time.monotonic() + PATIENCE_SECONDS, 0
    while time.monotonic() < deadline:
        time.sleep(0.01)
        rows = Path(f"/proc/{pid}/net/udp").read_text().splitlines()[1:]
        unread = sum(int(row.split()[4].partition(":")[2], 16) for row in rows)
        if unread == 0 or unread < before:
            return True
        before = unread
    return False


def main(program: str, address: str) -> bool:
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            link.connect((address, GTP_U_PORT))
            return {"enb": enb_answers, "epc": epc_reads}[program](link)
    except OSError:
        return True


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
