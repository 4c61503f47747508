"""Records the newest of `RELEASES`: `python -m tests.release.record`.

With `--describe-into FOLDER`, it only describes the `sledge` that it imports. The tests do so to
compare this tree with the releases. One description serves for all of them, since the newest
release's files use everything that the earlier ones' did.
"""

import argparse
import os
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.release import command_line, python_api, samples
from tests.release.description import Description
from tests.release.releases import HERE, PROJECT, RELEASES, release_environment

NEWEST = RELEASES[-1]


def describe(out):
    """Describe the `sledge` that this environment imports, in a process of its own."""
    command = [sys.executable, "-m", "tests.release.record", "--describe-into", out]
    subprocess.run(command, cwd=PROJECT, check=True)


def _describe_imported(out):
    released = [Description.read(file) for file in HERE.glob("*/interface/python.txt")]
    topics = {"python": python_api.describe(released)}
    with TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(HERE / NEWEST / "files", scratch, dirs_exist_ok=True)
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        topics |= command_line.describe()
    out.mkdir(exist_ok=True)
    for topic, description in topics.items():
        description.write(out / f"{topic}.txt")


def _record():
    with TemporaryDirectory() as source, TemporaryDirectory() as scratch:
        os.environ |= release_environment(NEWEST, source)
        describe(HERE / NEWEST / "interface")
        samples.make(NEWEST, Path(scratch).resolve())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--describe-into", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.describe_into:
        _describe_imported(arguments.describe_into)
    else:
        _record()
