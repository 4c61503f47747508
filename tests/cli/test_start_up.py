"""A command imports only what it needs, and leaves the interpreter as it found it."""

import re
import subprocess
import sys

import pytest

from tests.rigs.cli import COMMAND
from tests.rigs.labs import ARENA

pytestmark = pytest.mark.slow

FOR_REAL_HOSTS = {"paramiko", "cryptography", "docker", "requests", "psutil"}
FOR_OTHER_COMMANDS = {"matplotlib", "fastapi", "uvicorn", "prometheus_client", "distributed"}
FOR_LARGE_PROBLEMS = {"pulp", "highspy", "numpy"}
HEAVY = {*FOR_REAL_HOSTS, *FOR_OTHER_COMMANDS, *FOR_LARGE_PROBLEMS, "rich"}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"jinja2", "sledge.services"}),
        (["validate", ARENA], {"sledge.control"}),
        (["plan", ARENA, "--dry-run"], {"sledge.server", "sledge.replay"}),
    ],
    ids=["help", "validate", "plan"],
)
def test_a_command_imports_no_heavy_package_that_it_does_not_need(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +([\w.]+)", done.stderr))

    assert "typer" in imported
    assert imported & (HEAVY | unwanted) == set()


@pytest.mark.parametrize("entry_point", ["main", "run"])
def test_a_command_leaves_the_interpreter_as_it_was(entry_point):
    program = f"""
import atexit, builtins, collections, dataclasses, re, sys, typing
from importlib.util import find_spec

def definitions():
    modules = builtins, collections, dataclasses, re, typing
    return [{{k: v for k, v in vars(each).items() if k[0] != "_"}} for each in modules]

atexit.register(print, "the handler ran")
before = definitions()
from sledge.cli import {entry_point}
try:
    {entry_point}()
except SystemExit as exit:
    assert definitions() == before
    from subprocess import *
    assert callable(check_output)
    assert all(find_spec(name) for name in ("csv", "lzma", "invoke", "pydantic.plugin._loader"))
    assert None not in sys.modules.values()
    raise
"""
    command = [sys.executable, "-c", program, "plan", ARENA, "--dry-run"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("the handler ran\n")


def test_garbage_collection_resumes_after_start_up():
    program = """
import contextlib, gc
from sledge.cli import run
usual = gc.get_threshold()
with contextlib.suppress(SystemExit):
    run()
assert gc.get_threshold() != usual
kept = [[] for _ in range(300_000)]
assert gc.get_threshold() == usual
"""
    subprocess.run([sys.executable, "-c", program, "--help"], check=True)
