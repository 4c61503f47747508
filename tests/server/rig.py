"""A server on loopback, and its callers."""

import re
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import requests

from sledge.server.reconcile.loop import Timing
from sledge.server.serving import serving
from sledge.server.tenancy.tokens import Tokens
from tests.rigs.cli import COMMAND, write_testbed
from tests.rigs.labs import node
from tests.rigs.waiting import eventually

BRISK = Timing(grace=600, sample=0.1, tick=0.03, first_retry=0.2, recheck=600)
"""No test depends on a wait being short. One that needs a wait to end passes a shorter one."""

SIM = {"key": "5eed" * 8, "opc": "0c0c" * 8}
LAB = {
    "nodes": {
        "edge1": node(1, "x310", storage="100 GB"),
        "edge2": node(2, "n210"),
        "edge3": node(3, "n210", cluster="d2"),
    },
    "lte": {
        "earfcn": 3400,
        "subscribers": {
            "ue-alpha": {"imsi": "001010000000001", **SIM},
            "ue-beta": {"imsi": "001010000000002", **SIM},
        },
    },
    "wifi": {
        "channels": [1, 6],
        "clients": {
            f"viewer-{tenant}": {
                "host": f"far{number}.example",
                "radio": {"model": "n210", "address": f"198.51.100.{number}"},
            }
            for number, tenant in enumerate(["alpha", "beta"], 1)
        },
    },
    "transcode": {"media": {"clip-alpha": "/srv/alpha.mp4", "clip-beta": "/srv/beta.mp4"}},
    "cache": {"origins": {"cdn-alpha": "http://a.example", "cdn-beta": "http://b.example"}},
    "tenants": {
        tenant: {
            "subscribers": [f"ue-{tenant}"],
            "clients": [f"viewer-{tenant}"],
            "media": [f"clip-{tenant}"],
            "origins": [f"cdn-{tenant}"],
            "non_preemptible": True,
        }
        for tenant in ("alpha", "beta")
    },
}


def cores(amount, cluster="d2", **keys):
    """A request for transcoding. In LAB, d2 is one node with five cores to give."""
    return {"service": "transcode", "demand": {cluster: amount}, **keys}


class Caller:
    def __init__(self, url, token=None):
        self.url, self.token = url, token

    def call(self, method, path, expect=None, headers=(), **options):
        """A path without a leading slash is under /api/v1."""
        bearer = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        with requests.Session() as session:
            session.trust_env = False
            response = session.request(
                method, url, headers=bearer | dict(headers), timeout=150, **options
            )
        assert expect in (None, response.status_code), (response.status_code, response.text)
        return response

    def get(self, path, expect=200):
        return self.call("GET", path, expect).json()

    def put(self, name, body, expect=200):
        return self.call("PUT", f"slices/{name}", expect, json=body).json()

    def delete(self, name, expect=200):
        return self.call("DELETE", f"slices/{name}", expect).json()

    def slice(self, name):
        return self.get(f"slices/{name}")

    def events(self, name):
        return [e for e in self.get("events?limit=1000")["events"] if e["slice"]["name"] == name]

    def story(self, name):
        return [each["event"] for each in self.events(name)]

    def sees(self, name, state, timeout=60):
        """The slice, once it is in this state."""
        seen = []

        def reached():
            seen[:] = [self.get("slices")["slices"].get(name, {})]
            return seen[0].get("state") == state

        try:
            eventually(reached, timeout)
        except AssertionError as error:
            raise AssertionError(f"{name} is not {state}: {seen}") from error
        return seen[0]


class Served:
    """A testbed file, and a server for it in this process."""

    def __init__(self, file, mock):
        self.file, self.mock = file, mock
        self.keys = {}
        self._running = ExitStack()

    def start(self, keys=LAB, listener=None, **timing):
        self.keys = keys
        self.edit()
        server = serving(self.file, listener, self.mock, timing=replace(BRISK, **timing))
        self.url = self._running.enter_context(server)
        self.alpha, self.beta = self.caller("alpha"), self.caller("beta")
        self.operator, self.nobody = self.caller("root", operator=True), Caller(self.url)
        return self

    def stop(self):
        self._running.close()

    def edit(self, **keys):
        self.keys = self.keys | keys
        write_testbed(self.file.with_suffix(".new"), **self.keys).replace(self.file)

    def caller(self, tenant, **options):
        with Tokens(self.keys.get("name", "lab")) as tokens:
            return Caller(self.url, tokens.create(tenant, **options))


@contextmanager
def serve_command(log, *args):
    """`sledge-ctl serve` on a free port. Gives its process and its URL."""
    command = [*COMMAND, "serve", *map(str, args), "--listen", "127.0.0.1:0"]
    with log.open("w") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def announced():
        assert process.poll() is None, log.read_text()
        return re.search(r"serving (\S+)\s", log.read_text())

    try:
        yield process, eventually(announced, 120)[1]
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(60)
        finally:
            process.kill()
