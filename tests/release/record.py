"""Records a release: `python -m tests.release.record COMMIT`.

With `--describe-into FOLDER`, it only describes the `sledge` that it imports, on that release's
files. The tests do so to compare this tree with the release.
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
from tests.release.releases import HERE, PROJECT, release_environment


def describe(commit, out):
    """Describe the `sledge` that this environment imports, in a process of its own."""
    command = [sys.executable, "-m", "tests.release.record", commit, "--describe-into", out]
    subprocess.run(command, cwd=PROJECT, check=True)


def _describe_imported(commit, out):
    recorded = HERE / commit / "interface/python.txt"
    topics = {"python": python_api.describe(recorded.exists() and Description.read(recorded))}
    with TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copytree(HERE / commit / "files", scratch, dirs_exist_ok=True)
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        topics |= command_line.describe()
    out.mkdir(exist_ok=True)
    for topic, description in topics.items():
        description.write(out / f"{topic}.txt")


def _record(commit):
    with TemporaryDirectory() as source, TemporaryDirectory() as scratch:
        os.environ |= release_environment(commit, source)
        describe(commit, HERE / commit / "interface")
        samples.make(commit, Path(scratch).resolve())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--describe-into", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.describe_into:
        _describe_imported(arguments.commit, arguments.describe_into)
    else:
        _record(arguments.commit)
