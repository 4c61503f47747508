"""A web server on loopback that sends no cache headers, and remembers what it was asked."""

import random
import ssl
import subprocess
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


def content(path):
    """`?size=` bytes that depend on the whole path."""
    size = int(dict(parse_qsl(urlsplit(path).query)).get("size", 1000))
    return random.Random(path).randbytes(size)


def self_signed(path, host):
    """Write a key and its certificate to one file."""
    subprocess.run(
        [
            *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
            *("-nodes", "-subj", f"/CN={host}", "-keyout", path, "-out", path),
        ],
        check=True,
        capture_output=True,
    )
    return path


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        self.server.headers = dict(self.headers)
        self.send_response(200)
        self.send_header("Set-Cookie", "visitor=1")
        if "private" in self.path:
            self.send_header("Cache-Control", "no-store")
        if "undeclared" not in self.path:
            self.send_header("Content-Length", str(len(content(self.path))))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content(self.path))

    def log_message(self, *_):
        pass


class Origin(ThreadingHTTPServer):
    def __init__(self, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.asked = []
        self.headers = {}
        self.url = f"http://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
            self.url = f"https://localhost:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
