"""Many tenants with short rentals, for some minutes, and whether every promise was kept.

python -m benchmarks.soak [--minutes 10] [--tenants 50] [--on-docker 10]

A server is either real or simulated, so two run side by side: one on this machine's Docker, and
one on the mock for the other tenants. Some slices fail to start, and some start slowly. Promises
are judged by what runs on the hosts, and not by the server's account. Exits 1 on any breach.
"""

import argparse
import itertools
import math
import os
import random
import secrets
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from benchmarks.serve import Server
from sledge import MockLab
from sledge.server.tenancy.tokens import Tokens
from tests.rigs import docker
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import node, tasks
from tests.server.rig import Caller, serve_command

TOLERANCE = 5
"""Seconds by which a promised slice may start or stop late."""
LOOK_EVERY = 0.5
PRESETS = {"steady": 14, "job": 3, "broken": 1, "missing": 1, "slow": 1}
"""How often each is asked for. Only `steady` ones are judged, since the others end or fail."""

Running = Mapping[str, object]
"""What identifies each running container, by slice."""


class Look(NamedTuple):
    """What ran at some moment between two times."""

    began: float
    ended: float
    running: Running


@dataclass
class Promise:
    start: float
    end: float
    """Until when it must run."""
    stopped_by: float
    """By when it must have stopped. It is later than `end` while a call is undecided."""


@dataclass
class Soak:
    """One server, its tenants, and all that is seen of it."""

    title: str
    server: Server
    running: Callable[[], Running]
    cores: list[float]
    """The demands to choose from."""
    promises: dict[str, Promise] = field(default_factory=dict)
    looks: list[Look] = field(default_factory=list)
    answers: list[tuple[float, int]] = field(default_factory=list)
    """The seconds and the status code of each call."""
    stalls: Counter[str] = field(default_factory=Counter)
    """How many looks found the server stalled, by its reason."""

    def rent(self, number: int, until: float) -> None:
        """Be one tenant: ask for a slice, perhaps renew or withdraw it, and ask for the next."""
        rng, tenant = random.Random(number), self.server.tenants[number]
        for count in itertools.count():
            time.sleep(rng.uniform(1, 10))
            if time.time() > until:
                return
            [preset] = rng.choices([*PRESETS], [*PRESETS.values()])
            self._rent_one(tenant, f"t{number}-{count}-{preset}", preset, rng)

    def _rent_one(self, tenant: Caller, name: str, preset: str, rng: random.Random) -> None:
        kind = rng.choice(["booking", "non-preemptible", "preemptible"])
        start = time.time() + (rng.uniform(5, 20) if kind == "booking" else 0)
        end = start + rng.uniform(5, 40)
        body = {
            "service": "container",
            "preset": preset,
            "demand": {"d1": rng.choice(self.cores)},
            "value": rng.choice([0.01, 1, 10]),
            "preemptible": kind != "non-preemptible",
            **({"start": _iso(start)} if kind == "booking" else {}),
        }
        state = self._call(tenant, "PUT", name, body | {"end": _iso(end)})
        promise = Promise(max(start, time.time()), end, end)
        if state not in ("booked", "running"):
            return
        if preset == "steady" and kind != "preemptible":
            self.promises[name] = promise
        time.sleep(max(0, rng.uniform(start, end - 3) - time.time()))
        if (next_call := rng.random()) < 0.3 and time.time() < end - 1:
            promise.stopped_by = later = end + rng.uniform(5, 20)
            if self._call(tenant, "PUT", name, body | {"end": _iso(later)}) == "running":
                promise.end = later
        elif next_call > 0.7:
            promise.end = min(end, time.time())
            if self._call(tenant, "DELETE", name) == "withdrawn":
                promise.stopped_by = min(end, time.time())

    def _call(self, tenant: Caller, method: str, name: str, body: Any = None) -> str | None:
        began = time.perf_counter()
        answer = tenant.call(method, f"slices/{name}", json=body)
        self.answers.append((time.perf_counter() - began, answer.status_code))
        return answer.json()["state"] if answer.ok else None

    def watch(self, until: float) -> None:
        """Look at the hosts and at the server's health, and print its size ten times."""
        reports = [until - (until - time.time()) * n / 10 for n in range(10)]
        process = self.server.process
        while reports:
            began, running = time.time(), self.running()
            self.looks.append(Look(began, time.time(), running))
            if stall := self.server.operator.get("status").get("stall"):
                self.stalls[stall] += 1
            if time.time() >= reports[-1]:
                reports.pop()
                print(
                    f"{self.title}: {process.memory_info().rss / 1e6:.1f} MB, "
                    f"{process.num_threads()} threads, {process.num_fds()} descriptors, "
                    f"{self.server.cpu_seconds:.0f} CPU s, {len(running)} containers",
                    flush=True,
                )
            time.sleep(LOOK_EVERY)

    def breaches(self, name: str) -> Iterator[str]:
        promise = self.promises[name]
        seen = [look for look in self.looks if name in look.running]
        due = promise.start + TOLERANCE
        # The second before the end is left out, since the hosts' deadlines are rounded.
        within = [look for look in self.looks if due < look.began and look.ended < promise.end - 1]
        if missed := [look for look in within if name not in look.running]:
            yield "late" if seen and missed[-1].began < seen[0].began else "lost"
        if len({look.running[name] for look in seen}) > 1:
            yield "moved or restarted"
        if seen and seen[-1].began > promise.stopped_by + TOLERANCE:
            yield "stopped late"

    def report(self) -> bool:
        """Print the findings, and tell whether all was well."""
        seconds, codes = zip(*sorted(self.answers), strict=True)
        print(f"{self.title}: answers by status code: {dict(sorted(Counter(codes).items()))}")
        median, tail = statistics.median(seconds), seconds[int(0.95 * len(seconds))]
        print(f"  Answers: median {median:.2f} s, 95% {tail:.2f} s, longest {seconds[-1]:.2f} s")
        print(f"  Stalled at {self.stalls.total()} of {len(self.looks)} looks", *self.stalls)
        broken = defaultdict(list)
        for name in self.promises:
            for breach in self.breaches(name):
                broken[breach].append(name)
        print(f"  {len(self.promises)} promises:")
        for breach in ("lost", "late", "moved or restarted", "stopped late"):
            print(f"    {breach}: {len(broken[breach])}", *broken[breach][:5])
        return not (any(broken.values()) or self.stalls or max(codes) >= 500)


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


@contextmanager
def served(folder: Path, tenants: int, keys: dict[str, Any], *options: object) -> Iterator[Server]:
    """A server of a testbed with these keys, and its tenants, who have three priorities."""
    grants = {"max_advance": "1h", "non_preemptible": True, "presets": [*PRESETS]}
    limits = {f"t{n}": grants | {"priority": n % 3 - 1} for n in range(tenants)}
    file = write_testbed(folder / f"{keys['name']}.yaml", **keys, tenants=limits)
    with (
        serve_command(file.with_suffix(".log"), file, *options) as (process, url),
        Tokens(keys["name"]) as tokens,
    ):
        callers = [Caller(url, tokens.create(name)) for name in limits]
        operator = Caller(url, tokens.create("operator", operator=True))
        yield Server(psutil.Process(process.pid), callers, operator)


@contextmanager
def on_the_mock(folder: Path, tenants: int) -> Iterator[Soak]:
    """A node for every five tenants, who together ask for more than there is."""
    nodes = {f"n{n}": node(n) for n in range(1, max(2, math.ceil(tenants / 5)) + 1)}
    presets = {name: {"image": f"lab/{name}", "once": name == "job"} for name in PRESETS}
    keys = {"name": "soak", "nodes": nodes, "container": {"presets": presets}}
    with MockLab(folder / "mock") as mock:
        mock.fail("ready", unit="*-broken", times=None)
        mock.delay("ready", unit="*-slow", seconds=10, times=None)
        for each in nodes.values():
            mock.lack(each["host"], "image lab/missing")

        def running() -> Running:
            return {unit.shares[0].slice: task.id for _, unit, task in tasks(mock)}

        with served(folder, tenants, keys, "--dry-run", "--mock-state", mock.folder) as server:
            yield Soak("Simulated", server, running, cores=[0.25, 0.5, 1, 2, 4])


@contextmanager
def on_docker(folder: Path, tenants: int) -> Iterator[Soak]:
    """Two nodes of one core each. The containers sleep, so they leave the cores to the servers."""
    name, image = f"soak-{secrets.token_hex(3)}", docker.busybox_image()
    sleep = "trap 'exit 1' TERM; sleep 600 & wait"
    scripts = {"steady": sleep, "job": "sleep 2; date >/results/end", "broken": "exit 1"}
    presets = {n: {"image": image, "command": ["sh", "-c", line]} for n, line in scripts.items()}
    presets["job"]["once"] = True
    presets["slow"] = presets["steady"] | {"ports": [8000]}  # its start waits for that port
    presets["missing"] = {"image": "sledge-test-missing"}
    local = {"cluster": "d1", "host": "local", "cores": 1, "reserved_cores": 0}
    nodes = {each: local | {"workdir": folder / each} for each in ("n1", "n2")}
    keys = {"name": name, "nodes": nodes, "container": {"presets": presets}}

    def running() -> Running:
        found = docker.engine().api.containers(filters={"label": f"sledge.testbed={name}"})
        return {each["Labels"]["sledge.slice"]: each["Id"] for each in found}

    try:
        with served(folder, tenants, keys) as server:
            yield Soak("Docker", server, running, cores=[0.1, 0.2, 0.4, 0.8])
    finally:
        sledge("destroy", folder / f"{name}.yaml", "--purge", expect=None)
        docker.remove_containers(name)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--tenants", type=int, default=50)
    parser.add_argument("--on-docker", type=int, default=10, help="how many of the tenants")
    options = parser.parse_args()
    shares = {on_the_mock: options.tenants - options.on_docker, on_docker: options.on_docker}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ["SLEDGE_STATE_DIR"] = str(folder / "state")
        soaks = [stack.enter_context(start(folder, n)) for start, n in shares.items() if n]
        until = time.time() + 60 * options.minutes
        with ThreadPoolExecutor(options.tenants + len(soaks)) as pool:
            jobs = [pool.submit(soak.watch, until) for soak in soaks]
            for soak in soaks:
                jobs += (pool.submit(soak.rent, n, until) for n in range(len(soak.server.tenants)))
        results = [soak.report() for soak in soaks]
        for job in jobs:
            job.result()
    print(f"Load average: {os.getloadavg()[0]:.1f}")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
