"""Planning a testbed ten times Arena's size, on the mock, against planning Arena.

python -m benchmarks.large_plan
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.timing import medians
from sledge.testbed import read_document
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import ARENA

COPIES = 10
ROUNDS = 5
TARGET_SECONDS = 5


def copy_of(data: Any, number: int, names: set[str]) -> Any:
    """Copy the data, making these names and every host and IMSI unique to copy `number`."""
    if isinstance(data, dict):
        return {copy_of(k, number, names): copy_of(v, number, names) for k, v in data.items()}
    if isinstance(data, list):
        return [copy_of(each, number, names) for each in data]
    if data in names or data.endswith(".example"):
        return f"c{number}-{data}"
    return data.replace("0010100", f"00101{number:02}")


def tenfold(path: Path) -> Path:
    """The copies share Arena's three WiFi channels, which ties them into one problem."""
    arena = read_document(ARENA).data
    del arena["tenants"]  # they name subscribers, which are renamed here
    parts = [arena["nodes"], arena["slices"], arena["lte"]["subscribers"], arena["wifi"]["clients"]]
    names = {name for part in parts for name in part}
    names |= {node["cluster"] for node in arena["nodes"].values()}
    for part in parts:
        copies = [copy_of(part, number, names) for number in range(COPIES)]
        part.clear()
        part.update(item for copy in copies for item in copy.items())
    return write_testbed(path, **arena)


def plan(file: Path, slices: int) -> None:
    planned = sledge("plan", file, "--dry-run", "--json").json
    assert (planned["status"], len(planned["slices"])) == ("optimal", slices)


def main() -> int:
    with tempfile.TemporaryDirectory() as scratch:
        large = tenfold(Path(scratch, "testbed.yaml"))
        jobs = {"Arena": lambda: plan(ARENA, 13), "large": lambda: plan(large, 13 * COPIES)}
        arena, ten = medians(jobs, ROUNDS).values()
    print(f"Arena: {arena}   ten times its size: {ten}   {ten.cpu / arena.cpu:.1f} times the CPU")
    return int(ten.wall > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
