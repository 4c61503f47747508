"""Serve or fetch an endless file over HTTP. Arguments: `serve` or `fetch`, then ADDRESS PORT."""

from __future__ import annotations

import contextlib
import socket
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

BLOCK = bytes(1 << 16)
SILENCE_SECONDS = 20


class EndlessFile(BaseHTTPRequestHandler):
    """Answers every GET with zeros, until the client leaves."""

    timeout = 120

    def do_GET(self) -> None:
        # Reno keeps the eNB's queue full, so a UE gets all of its RBs. BBR paces by the wall clock.
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        self.send_response(200)
        self.send_header("Content-Type", "application/octet-stream")
        self.end_headers()
        with contextlib.suppress(OSError):
            while True:
                self.wfile.write(BLOCK)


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
    """Download for ever, and reconnect when no data has come for SILENCE_SECONDS.

    After an outage of the radio, a new connection resumes sooner than TCP's back-off would.
    """
    print("Ready.", flush=True)
    while True:
        try:
            with socket.create_connection((address, port), SILENCE_SECONDS) as server:
                server.sendall(b"GET / HTTP/1.0\r\n\r\n")
                while server.recv(len(BLOCK)):
                    pass
        except OSError as error:
            print(f"The download stopped: {error}", flush=True)
        time.sleep(1)


if __name__ == "__main__":
    {"serve": serve, "fetch": fetch}[sys.argv[1]](sys.argv[2], int(sys.argv[3]))
