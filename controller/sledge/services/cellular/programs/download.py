"""Serve, fetch or send an endless file over HTTP.

Arguments: `serve`, `fetch` or `send`, then ADDRESS PORT.
"""

from __future__ import annotations

import contextlib
import socket
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Callable

BLOCK = bytes(1 << 16)
SILENCE_SECONDS = 20


def pour(connection: socket.socket) -> None:
    # Reno keeps the radio's queue full, so a UE gets all of its RBs. BBR paces by the wall clock.
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    while True:
        connection.sendall(BLOCK)


def drain(connection: socket.socket) -> None:
    while connection.recv(len(BLOCK)):
        pass


class EndlessFile(BaseHTTPRequestHandler):
    """Answers every GET with zeros, and discards every PUT, until the client leaves."""

    timeout = 120

    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "application/octet-stream")
        self.end_headers()
        with contextlib.suppress(OSError):
            pour(self.connection)

    def do_PUT(self) -> None:
        with contextlib.suppress(OSError):
            drain(self.connection)


class Server(ThreadingHTTPServer):
    """An HTTP server that does not look up its own name, which no DNS server knows."""

    def server_bind(self) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)


def serve(address: str, port: int) -> None:
    with Server((address, port), EndlessFile) as server:
        print("Ready.", flush=True)
        server.serve_forever()


def fetch(address: str, port: int) -> None:
    repeat((address, port), b"GET", drain)


def send(address: str, port: int) -> None:
    repeat((address, port), b"PUT", pour)


def repeat(address: tuple[str, int], verb: bytes, move: Callable[[socket.socket], None]) -> None:
    """Move data for ever, and reconnect when none has passed for SILENCE_SECONDS.

    After an outage of the radio, a new connection resumes sooner than TCP's back-off would.
    """
    print("Ready.", flush=True)
    while True:
        try:
            with socket.create_connection(address, SILENCE_SECONDS) as server:
                server.sendall(verb + b" / HTTP/1.0\r\n\r\n")
                move(server)
        except OSError as error:
            print(f"The transfer stopped: {error}", flush=True)
        time.sleep(1)


if __name__ == "__main__":
    {"serve": serve, "fetch": fetch, "send": send}[sys.argv[1]](sys.argv[2], int(sys.argv[3]))
