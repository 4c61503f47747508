"""Running `sledge-ctl` as a user does."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import yaml

COMMAND = [sys.executable, "-m", "sledge"]
PROJECT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def sledge(*args, expect=0, timeout=170):
    """Run it to its end, and check its exit code unless `expect` is None."""
    done = subprocess.run(
        [*COMMAND, *map(str, args)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert expect in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return Outcome(done.returncode, done.stdout, done.stderr)


def write_testbed(path, **keys):
    """Write a testbed file with these top-level keys, and return its path."""
    document = json.loads(json.dumps({"version": 1, "name": "lab", **keys}, default=str))
    path.write_text(yaml.safe_dump(document, sort_keys=False, allow_unicode=True))
    return path
