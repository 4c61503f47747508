"""`serve` on the Arena mock, through HTTP on loopback. Exits 1 if a target is missed.

python -m benchmarks.serve latency
python -m benchmarks.serve crowd
python -m benchmarks.serve memory
python -m benchmarks.serve slow_start
"""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from benchmarks.solvers.peers import RELEASE
from sledge import Controller, MockLab, Testbed, load_testbed
from sledge.control import in_force
from sledge.server.tenancy.tokens import Tokens
from sledge.testbed import read_document
from tests.release.releases import PROJECT, release_environment
from tests.rigs.cli import write_testbed
from tests.rigs.labs import ARENA
from tests.rigs.waiting import eventually
from tests.server.rig import Caller, serve_command

REQUESTS = 200
CLIENTS = 20
CROWD_ROUNDS = 5
DECISIONS = 2000
TARGET_MEDIAN = 0.5
TARGET_SPEED_UP = 5
TIME_LIMIT = 5
"""The default of `serve`, for each admission."""
TARGET_GROWTH = 0.05
"""Of the resident memory after the first tenth of the decisions."""
SLOW_START = 60
SLOW_ROUNDS = 20
TARGET_SLOW_DOWN = 2


@dataclass(frozen=True)
class Server:
    process: psutil.Process
    tenants: list[Caller]
    operator: Caller

    @property
    def cpu_seconds(self) -> float:
        return sum(self.process.cpu_times()[:2])


@contextmanager
def arena(folder: Path, file: Path) -> Iterator[Server]:
    """A server of `file`, with its own slices running."""
    os.environ["SLEDGE_STATE_DIR"] = str(folder / "state")
    options = "--dry-run", "--mock-state", folder / "mock"
    with (
        serve_command(folder / "log", file, *options) as (process, url),
        Tokens("arena") as tokens,
    ):
        tenants = [Caller(url, tokens.create(f"tenant{n}")) for n in range(CLIENTS)]
        operator = Caller(url, tokens.create("operator", operator=True))
        yield Server(psutil.Process(process.pid), tenants, operator)


def open_arena() -> dict[str, Any]:
    """Arena's keys without its `tenants`, so that every tenant has the default limits."""
    return {key: each for key, each in read_document(ARENA).data.items() if key != "tenants"}


def request(seed: int) -> dict[str, Any]:
    """One that may fit, evict or wait: Arena's own slices are worth from 2 to 10."""
    rng = random.Random(seed)
    service = rng.choice(["lte", "transcode", "transcode"])
    clusters = rng.sample(["d1", "d2", "d3", "d4"], rng.choice([1, 1, 2]))
    amount = rng.randint(2, 12) if service == "lte" else rng.randint(10, 300) / 100
    demand = dict.fromkeys(clusters, amount)
    return {"service": service, "demand": demand, "value": rng.randint(1, 10)}


def timed_put(server: Server, number: int) -> tuple[float, str]:
    started = time.perf_counter()
    state = server.tenants[number % CLIENTS].put(f"r{number}", request(number))["state"]
    return time.perf_counter() - started, state


def churn(server: Server, count: int, held: int) -> Iterator[tuple[float, str]]:
    """One request after another, each of which is withdrawn once `held` more have come."""
    for number in range(count):
        yield timed_put(server, number)
        if (oldest := number - held) >= 0:
            server.tenants[oldest % CLIENTS].delete(f"r{oldest}")


def report(answers: list[tuple[float, str]]) -> float:
    seconds = sorted(took for took, _ in answers)
    median, tail = statistics.median(seconds), seconds[int(0.95 * len(seconds))]
    print(f"{len(answers)} answers: {dict(Counter(state for _, state in answers))}")
    print(f"PUT: median {median:.3f} s, 95th percentile {tail:.3f} s, longest {seconds[-1]:.3f} s")
    return median


def latency(folder: Path) -> bool:
    with arena(folder, write_testbed(folder / "arena.yaml", **open_arena())) as server:
        return report([*churn(server, 100, held=10)]) < TARGET_MEDIAN


def assert_within_budgets(testbed: Testbed, mock: MockLab) -> None:
    """By what the mock's hosts report, each at one moment, and not by the server's account."""
    with Controller(mock) as observer:
        units = [
            seen.unit for node in testbed.nodes for seen in observer.sample(testbed, node).units
        ]
    for name, node in in_force(testbed, units).items():
        assert all(budget.free >= 0 for budget in node.budgets.values()), (name, node)


def crowd(folder: Path) -> bool:
    """The release and this tree in turn, both on the release's own file for Arena.

    A run has only ten or twenty decisions, so its median varies, and several rounds are compared.
    Looking at the hosts takes CPU and the mock's lock, so it has a last, untimed run.
    """
    file = folder / "arena.yaml"
    file.write_bytes(
        subprocess.check_output(["git", "-C", PROJECT, "show", f"{RELEASE}:testbed.yaml"])
    )

    def fresh() -> Path:
        return Path(tempfile.mkdtemp(dir=folder))

    release, ratios, cut_short = release_environment(RELEASE, fresh()), [], 0
    for _ in range(CROWD_ROUNDS):
        print("The release:")
        with patch.dict(os.environ, release), arena(fresh(), file) as server:
            old_median, _ = rush(server, look=lambda: None)
        print("This tree:")
        with arena(fresh(), file) as server:
            median, at_the_limit = rush(server, look=lambda: None)
        ratios.append(old_median / median)
        cut_short += at_the_limit
    print("This tree, with its hosts checked meanwhile:")
    testbed, new = load_testbed(file), fresh()
    with arena(new, file) as server, MockLab(new / "mock") as mock:
        rush(server, look=lambda: assert_within_budgets(testbed, mock))
        print("The hosts were within their budgets at every look")
        server.process.kill()
    with arena(new, file) as server:
        slices = server.operator.get("slices")["slices"]
    kept = sum(slices.get(f"r{n}", {}).get("request") == request(n) for n in range(REQUESTS))
    print(f"{kept} of {REQUESTS} requests are there after kill -9 and a restart")
    speed_up, rounds = statistics.median(ratios), ", ".join(f"{each:.1f}" for each in ratios)
    print(f"The median answer is {speed_up:.1f} times as quick ({TARGET_SPEED_UP}): {rounds}")
    return kept == REQUESTS and not cut_short and speed_up >= TARGET_SPEED_UP


def rush(server: Server, look: Callable[[], None]) -> tuple[float, int]:
    """Send all requests and `look` meanwhile. Return the median, and the decisions cut short."""
    started, looks = time.perf_counter(), 0
    with ThreadPoolExecutor(CLIENTS) as pool:
        calls = [pool.submit(timed_put, server, number) for number in range(REQUESTS)]
        while wait(calls, timeout=0.2).not_done:
            look()
            looks += 1
    elapsed, cpu = time.perf_counter() - started, server.cpu_seconds
    median = report([call.result() for call in calls])
    decisions = server.operator.get("decisions?limit=1000")["decisions"]
    unproven = sum(each["status"] != "optimal" for each in decisions)
    longest = max(each["seconds"] for each in decisions)
    print(f"{elapsed:.1f} s, {looks} looks, and {cpu:.1f} s of the server's CPU")
    print(
        f"{len(decisions)} decisions, {unproven} of them unproven; the longest took {longest:.1f} s"
    )
    # A search that has proven its value can still run out of time while it breaks ties.
    return median, sum(d["status"] != "optimal" or d["seconds"] >= TIME_LIMIT for d in decisions)


def memory(folder: Path) -> bool:
    # Without Arena's own radio slices a decision is quicker. Tenants still start cells.
    keys = open_arena()
    keys["slices"] = {n: s for n, s in keys["slices"].items() if s["service"] == "transcode"}
    megabytes = []
    with arena(folder, write_testbed(folder / "arena.yaml", **keys)) as server:
        for count, _ in enumerate(churn(server, DECISIONS // 2, held=0), 1):
            if 2 * count % (DECISIONS // 10) == 0:
                megabytes.append(server.process.memory_info().rss / 1e6)
                threads, files = server.process.num_threads(), server.process.num_fds()
                print(f"{2 * count:5}: {megabytes[-1]:.1f} MB, {threads} threads, {files} files")
        [last] = server.operator.get("decisions?limit=1")["decisions"]
    growth = megabytes[-1] / megabytes[0] - 1
    print(f"{growth:+.1%} since the first tenth; the server counts {last['id']} decisions")
    return growth < TARGET_GROWTH


def slow_start(folder: Path) -> bool:
    """The same requests before, during and after another tenant's start that takes a minute."""
    file = write_testbed(folder / "arena.yaml", **open_arena())
    slow = {"service": "transcode", "demand": {"d1": 0.1}, "value": 100}
    with (
        arena(folder, file) as server,
        MockLab(folder / "mock") as mock,
        ThreadPoolExecutor(1) as pool,
    ):
        idle = [*churn(server, SLOW_ROUNDS, held=0)]
        mock.delay("ready", unit="*-slow", seconds=SLOW_START)
        starting = pool.submit(server.tenants[-1].call, "PUT", "slices/slow", json=slow)
        eventually(lambda: mock.delayed)
        during = []
        while mock.delayed and (number := len(during)) < SLOW_ROUNDS:
            during.append(timed_put(server, number))
            server.tenants[number % CLIENTS].delete(f"r{number}")
        starting.result()
        server.tenants[-1].sees("slow", "running", timeout=2 * SLOW_START)
        idle += churn(server, SLOW_ROUNDS, held=0)
    print("With no start under way:")
    usual = report(idle)
    print("During the slow start:")
    slow_down = report(during) / usual
    print(f"The median answer takes {slow_down:.1f} times as long ({TARGET_SLOW_DOWN})")
    return slow_down <= TARGET_SLOW_DOWN and len(during) == SLOW_ROUNDS


def main() -> int:
    benchmarks = {each.__name__: each for each in (latency, crowd, memory, slow_start)}
    if len(sys.argv) != 2 or sys.argv[1] not in benchmarks:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        met = benchmarks[sys.argv[1]](Path(folder))
    print(f"Simulated hardware. Load average: {os.getloadavg()[0]:.1f}")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
