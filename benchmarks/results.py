"""Copy 1 GB of results over SSH, beside `ssh HOST tar | tar`: python -m benchmarks.results"""

import filecmp
import os
import secrets
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sledge.hosts.helper import kept_results
from tests.rigs.cli import COMMAND, write_testbed
from tests.rigs.sshd import Sshd

ROUNDS = 3
SHAPES = {"1 file of 1 GB": 1, "1,000 files of 1 MB": 1000, "20,000 files of 50 kB": 20_000}
TOTAL_BYTES = 1_000_000_000
MOST_RATIO, MOST_MEGABYTES = 2, 150


def fill(folder: Path, files: int) -> None:
    block = os.urandom(min(TOTAL_BYTES // files, 1_000_000))
    for number in range(files):
        with (folder / f"{number}.bin").open("wb") as file:
            for _ in range(TOTAL_BYTES // files // len(block)):
                file.write(block)


def measure(argv: list[str], out: Path) -> tuple[float, float]:
    """The seconds that a copy into an empty `out` takes, and its peak memory in MB."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    os.sync()  # or it would pay for writing back the previous copy
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(argv, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0, argv
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6


def compare(scratch: Path, sshd: Sshd, files: int) -> tuple[float, float, float]:
    name, out = f"bench-{secrets.token_hex(3)}", scratch / "out"
    node = {"cluster": "d1", "host": "lab1", "cores": 2, "workdir": scratch / "node"}
    node |= {"python": sys.executable}
    testbed = write_testbed(
        scratch / "lab.yaml", name=name, ssh={"config": sshd.config}, nodes={"n1": node}
    )
    (home := scratch / "node" / name / "n1").mkdir(0o700, parents=True)
    source = kept_results.make(home, kept_results.folder_name("job", "default"))
    fill(source, files)

    send = shlex.join(["ssh", "-F", str(sshd.config), "lab1", "tar", "-C", str(source), "-c", "."])
    plain = ["sh", "-c", f"{send} | tar -x -C {shlex.quote(str(out))}"]
    ours = [*COMMAND, "results", str(testbed), "job", "--out", str(out)]
    _, *rounds = ((measure(plain, out), measure(ours, out)) for _ in range(ROUNDS + 1))
    same = filecmp.cmpfiles(source, out / "n1", os.listdir(source), shallow=False)[0]
    assert len(same) == files
    shutil.rmtree(scratch / "node")
    return (
        statistics.median(theirs[0] for theirs, _ in rounds),
        statistics.median(own[0] for _, own in rounds),
        max(own[1] for _, own in rounds),
    )


def main() -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    print(f"Medians of {ROUNDS}. The targets are {MOST_RATIO} times, and {MOST_MEGABYTES} MB.")
    with tempfile.TemporaryDirectory() as scratch, Sshd(Path(scratch, "sshd")) as sshd:
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        for shape, files in SHAPES.items():
            plain, ours, megabytes = compare(Path(scratch), sshd, files)
            met = ours <= MOST_RATIO * plain and megabytes < MOST_MEGABYTES
            print(
                f"{shape}: ssh and tar {plain:.2f} s, results {ours:.2f} s, {ours / plain:.2f} "
                f"times, at most {megabytes:.0f} MB: {'met' if met else 'MISSED'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
