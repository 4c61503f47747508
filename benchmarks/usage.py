"""What `usage` takes for a year of 100 slices a day, beside a plain scan of the same rows.

python -m benchmarks.usage

The record is made up: 50 tenants, and slices of 1 to 8 hours, with a row for each hour.
"""

import os
import random
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sledge.server.storage.store import Changes, ServerStore
from sledge.server.storage.usage import Holding, Period, Usage
from sledge.server.usage.totals import report

DAYS, SLICES_A_DAY, HOUR = 365, 100, 3600


def periods(now: float) -> Iterator[Period]:
    rng = random.Random(1)
    for number in range(DAYS * SLICES_A_DAY):
        service = rng.choice(["container", "transcode", "lte", "cache"])
        holding = Holding(f"s{number}", f"t{rng.randrange(50)}", service, True, 2, 0.1)
        first = now - 24 * HOUR * (DAYS - number / SLICES_A_DAY) - 8 * HOUR
        for start in (first + hour * HOUR for hour in range(rng.randint(1, 8))):
            yield Period(holding, start, start + HOUR, None, HOUR, 10, HOUR)


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def main() -> None:
    now = datetime.now(UTC)
    with tempfile.TemporaryDirectory() as folder, ServerStore(Path(folder)) as store:
        rows = [*periods(now.timestamp())]
        store.commit(Changes(metered=Usage(rows)))
        with closing(sqlite3.connect(store.path)) as database:
            scan = cpu_seconds(lambda: database.execute("SELECT * FROM usage").fetchall())
        print(f"{len(rows)} rows. Reading them all takes {scan:.2f} CPU s")
        fortnight = {"start": now - timedelta(days=14), "step": 24 * HOUR}
        queries = {"the year": {}, "one tenant's year": {"tenant": "t0"}, "the page's": fortnight}
        for name, options in queries.items():
            took = cpu_seconds(lambda o=options: report(store.path, now, simulated=True, **o))
            print(f"{name:18} {took:.2f} CPU s, or {took / scan:.1f} times that")
    print(f"Load average: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
