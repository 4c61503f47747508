"""One node with real caches, driven as an operator and a client would."""

import os
import shutil
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from urllib.parse import urlsplit

import psutil
import pytest

from sledge import load_testbed
from sledge.services import SERVICES
from tests.rigs.cli import write_testbed

MB = 1_000_000
NEEDS_NGINX = pytest.mark.skipif(
    not (shutil.which("nginx") or os.path.exists("/usr/sbin/nginx") or os.environ.get("CI")),
    reason="nginx is not installed",
)


def ask(megabytes, origin="http://media.example"):
    return {"service": "cache", "demand": {"d1": f"{megabytes} MB"}, "origin": origin}


def node(**keys):
    return {"cluster": "d1", "host": "edge.example", "cores": 2, "storage": "100 MB", **keys}


def actions(plan):
    return {change.unit.name: change.action for change in plan.changes}


def readings(control, testbed, machine="edge"):
    """The service's samples, by their names' distinctive part and by slice."""
    return {
        (s.metric.name.removeprefix("sledge_slice_cache_"), s.labels["slice"]): s.value
        for s in SERVICES["cache"].samples(control.sample(testbed, machine).units)
        if s.labels["node"] == machine
    }


@dataclass(frozen=True)
class Answer:
    status: int
    cache: str | None
    body: bytes
    headers: HTTPMessage


class Lab:
    def __init__(self, folder, name, control, origin):
        self.file = folder / "testbed.yaml"
        self.workdir = folder / 'dépôt [de] "$travail"'
        self.control = control
        self.origin = origin
        self.keys = {"name": name}
        self.node = {"host": "local", "cores": 1, "reserved_cores": 0}
        self.testbed = None

    def apply(self, megabytes=4, origin=None, **section):
        """One slice, `cc`."""
        return self.apply_slices({"cc": ask(megabytes, origin or self.origin.url)}, **section)

    def apply_slices(self, slices, **section):
        nodes = {"edge": node(workdir=self.workdir, **self.node)}
        write_testbed(self.file, **self.keys, nodes=nodes, cache=section, slices=slices)
        self.testbed = load_testbed(self.file)
        self.plan = self.control.apply(self.testbed)
        return self.plan

    def destroy(self, purge=False):
        if self.testbed:
            self.control.destroy(self.testbed, purge=purge)

    def fetch(self, path, method="GET", headers=None, name="cc"):
        address = urlsplit(self.plan.slices[name].remarks["address"])
        with closing(HTTPConnection(address.hostname, address.port, timeout=60)) as connection:
            connection.request(method, path, headers=headers or {})
            response = connection.getresponse()
            outcome = response.getheader("X-Cache-Status")
            return Answer(response.status, outcome, response.read(), response.headers)

    def fill(self, count, name="cc"):
        """Fetch this many objects of 200 kB, and return their paths."""
        paths = [f"/{index}?size=200000" for index in range(count)]
        for path in paths:
            assert self.fetch(path, name=name).status == 200
        return paths

    def on_disk(self, name="cc"):
        total = 0
        for path in self.workdir.glob(f"*/edge/cache/cache-{name}/*/*"):
            with suppress(FileNotFoundError):
                total += path.stat().st_size
        return total

    def readings(self):
        return readings(self.control, self.testbed)

    def nginx(self, role):
        """Its `master` or `worker` processes."""
        return [
            process
            for process in psutil.process_iter(["cmdline", "cwd"])
            if (process.info["cwd"] or "").startswith(str(self.workdir))
            and " ".join(process.info["cmdline"] or ()).startswith(f"nginx: {role}")
        ]
