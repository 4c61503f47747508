"""The recorded releases, and a way to run a release's own source beside this tree."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

HERE = Path(__file__).parent
PROJECT = HERE.parents[1]
RELEASES = ("5b7b7bc", "9d4975a")
"""Oldest first. Each is a commit, and the name of the folder that holds its record."""


def since(commit):
    """That release and the later ones, for a test of something that it introduced."""
    return RELEASES[RELEASES.index(commit) :]


class MissingCommitError(Exception):
    """This copy of the project lacks the release's commit, as a shallow clone does."""


def unpack_source(commit, folder):
    """Write a commit's files, but for its tests and manual, into `folder`."""
    command = ["git", "-C", PROJECT, "archive", commit, ":!tests", ":!docs"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise MissingCommitError(f"git cannot find the commit {commit} here") from error
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")


def release_environment(commit, folder):
    """Unpack a commit's source into `folder`, and return an environment that imports it.

    With that environment, `python -m sledge` is the release, on this Python's packages.
    """
    unpack_source(commit, folder)
    return os.environ | {"PYTHONPATH": str(Path(folder, "controller").resolve())}
