"""A static web server on loopback, with ranges, validators and CORS, that can be made to fail."""

import gzip
import mimetypes
import re
import threading
import zlib
from collections import namedtuple
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

Asked = namedtuple("Asked", "method path range")
LAST_MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"
_BLOCK = 100_000


class WebServer(ThreadingHTTPServer):
    """Serves `folder`. Every file has the same date, as if all changes came within one second."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder = folder
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answering, self.sending = threading.Event(), threading.Event()
        """Cleared, the first holds back every response, and the second all but a body's start."""
        self.reset()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def reset(self):
        self.asked = []
        self.ranges = self.etags = True
        self.status = None
        """Answer every request with this."""
        self.headers = {}
        """Add these to every response."""
        self.answering.set()
        self.sending.set()

    def __exit__(self, *_):
        self.reset()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(Asked(self.command, self.path, self.headers["Range"]))
        self.server.answering.wait()
        status, headers, body = self._answer()
        headers = {"Content-Length": len(body), **headers, **self.server.headers}
        if page := self.headers["Origin"]:
            headers["Access-Control-Allow-Origin"] = page
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body[:_BLOCK])
                if body[_BLOCK:]:
                    self.server.sending.wait()
                    self.wfile.write(body[_BLOCK:])

    do_HEAD = do_OPTIONS = do_GET  # noqa: N815

    def _answer(self):
        if self.server.status:
            return self.server.status, {}, b""
        if self.command == "OPTIONS":
            allowed = self.headers["Access-Control-Request-Headers"]
            return 204, {"Access-Control-Allow-Headers": allowed}, b""
        file = self.server.folder / unquote(urlsplit(self.path).path).lstrip("/")
        if not file.is_file():
            return 404, {}, b""
        body = file.read_bytes()
        headers = {"Last-Modified": LAST_MODIFIED, "Vary": "Accept-Encoding, Origin"}
        headers["Content-Type"] = mimetypes.guess_type(file)[0] or "application/octet-stream"
        if self.server.etags:
            headers["ETag"] = f'"{zlib.crc32(body)}"'
            unchanged = self.headers["If-None-Match"] == headers["ETag"]
        else:
            unchanged = self.headers["If-Modified-Since"] == LAST_MODIFIED
        if unchanged:
            return 304, headers, b""
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            return 200, headers | {"Content-Encoding": "gzip"}, gzip.compress(body)
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if not (
            span and self.server.ranges and self.headers["If-Range"] in (None, *headers.values())
        ):
            return 200, headers, body
        first, last = int(span[1]), min(int(span[2] or len(body)), len(body) - 1)
        if first > last:
            return 416, {"Content-Range": f"bytes */{len(body)}"}, b""
        headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
        return 206, headers, body[first : last + 1]

    def log_message(self, *_):
        pass
