"""A `sledge-ctl serve` on the mock, and a client for it."""

import json
import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager
from dataclasses import dataclass

from tests.rigs.cli import COMMAND

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Server:
    announcement: dict
    """What `serve --json` printed."""

    def open(self, method, path, token=None, body=None):
        """The response, whatever its status."""
        request = urllib.request.Request(
            self.announcement["url"].rstrip("/") + path,
            data=body and json.dumps(body).encode(),
            headers={"Authorization": f"Bearer {token}"} if token else {},
            method=method,
        )
        try:
            return _DIRECT.open(request, timeout=120)
        except urllib.error.HTTPError as refusal:
            return refusal

    def call(self, method, path, token=None, body=None):
        """The JSON of a call that must succeed."""
        with self.open(method, path, token, body) as response:
            assert response.status == 200, (method, path, response.status, response.read())
            return json.load(response)


@contextmanager
def serving(testbed, mock):
    """On real hosts if `mock` is None."""
    hardware = ["--dry-run", "--mock-state", mock] if mock else []
    options = [*hardware, "--listen", "127.0.0.1:0", "--json"]
    command = [*COMMAND, "serve", testbed, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed = ""
            while not printed.endswith("\n}\n"):
                line = process.stdout.readline()
                assert line, f"serve ended with {process.wait()}"
                printed += line
            yield Server(json.loads(printed))
            process.terminate()
            assert process.wait(60) == 0
        finally:
            process.kill()
