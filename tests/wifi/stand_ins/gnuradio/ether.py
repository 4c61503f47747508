"""The stand-ins' air: datagrams between the abstract sockets of one network namespace."""

import contextlib
import socket
import threading


def send(name, frame):
    sender = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    with sender, contextlib.suppress(ConnectionRefusedError):
        sender.sendto(frame, f"\0{name}")


def listen(name, hear):
    receiver = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    receiver.bind(f"\0{name}")

    def run():
        while True:
            hear(receiver.recv(65536))

    threading.Thread(target=run, daemon=True).start()
