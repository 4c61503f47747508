"""Measure how far and how long a cache exceeds its grant: python -m tests.cache.overshoot"""

import os
import secrets
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from sledge import Controller
from tests.cache.lab import MB, Lab
from tests.cache.origin import Origin
from tests.rigs.waiting import eventually

GRANT = 50
SMALL_OBJECTS = 5000


def frozen_size(lab, processes):
    """A listing takes time, so nothing may come or go meanwhile."""
    for process in processes:
        process.suspend()
    try:
        while any(process.status() != psutil.STATUS_STOPPED for process in processes):
            time.sleep(0.001)
        return lab.on_disk()
    finally:
        for process in processes:
            process.resume()


def flood(lab, clients, megabytes):
    """Fetch 20 times the grant, as fast as loopback carries it."""
    lab.apply(GRANT)
    processes = [*eventually(lambda: lab.nginx("worker")), lab.nginx("master")[0].parent()]
    paths = [f"/{n}?size={megabytes * MB}" for n in range(20 * GRANT // megabytes)]
    peak = 0
    with ThreadPoolExecutor(clients) as pool:
        fetches = [pool.submit(lambda path: lab.fetch(path).status, path) for path in paths]
        while not all(fetch.done() for fetch in fetches):
            peak = max(peak, frozen_size(lab, processes))
            time.sleep(0.01)
    assert {fetch.result() for fetch in fetches} == {200}
    ended = time.monotonic()
    while lab.on_disk() > GRANT * MB:
        time.sleep(0.001)
    print(
        f"{clients} clients, {megabytes} MB objects: at most {peak / MB - GRANT:.1f} MB over, "
        f"within the grant {time.monotonic() - ended:.2f} s after the last response"
    )
    lab.destroy(purge=True)


def shrink(lab):
    lab.apply(100)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lab.fetch, (f"/{index}" for index in range(SMALL_OBJECTS))))
    [grant] = lab.workdir.glob("*/edge/units/storage-cc/bytes")
    [objects] = lab.workdir.glob("*/edge/cache/cache-cc/objects")
    lab.apply(1)
    eventually(lambda: lab.readings()["stored_bytes", "cc"] <= MB)
    seconds = objects.stat().st_mtime - grant.stat().st_mtime
    print(f"a shrink removed {SMALL_OBJECTS - len(os.listdir(objects))} objects in {seconds:.2f} s")


def main():
    with tempfile.TemporaryDirectory() as folder, Origin() as origin, Controller() as control:
        lab = Lab(Path(folder), f"overshoot-{secrets.token_hex(3)}", control, origin)
        try:
            for clients, megabytes in [(1, 1), (8, 1), (8, 10)]:
                flood(lab, clients, megabytes)
            shrink(lab)
        finally:
            lab.destroy(purge=True)


if __name__ == "__main__":
    main()
