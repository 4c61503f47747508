"""A command imports only what it needs, and a long one still collects its garbage."""

import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from sledge.services import SERVICES, registry
from tests.rigs.cli import COMMAND
from tests.rigs.labs import ARENA

FOR_REAL_HOSTS = {"paramiko", "cryptography", "docker", "requests", "psutil"}
FOR_OTHER_COMMANDS = {"matplotlib", "fastapi", "uvicorn", "prometheus_client", "distributed"}
FOR_LARGE_PROBLEMS = {"pulp", "highspy", "numpy"}
NOT_FOR_READING = {"importlib.metadata", "subprocess", "hashlib"}
HEAVY = {*FOR_REAL_HOSTS, *FOR_OTHER_COMMANDS, *FOR_LARGE_PROBLEMS, "rich"}


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"jinja2", "sledge.services"}),
        (["validate", ARENA], {"jinja2", "sledge.hosts", "sledge.esp", *NOT_FOR_READING}),
        (["plan", ARENA, "--dry-run"], {"pickle", "socket", "subprocess"}),
    ],
    ids=["help", "validate", "plan"],
)
def test_a_command_imports_no_heavy_package_that_it_does_not_need(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +([\w.]+)", done.stderr))

    assert "typer" in imported
    assert imported & (HEAVY | unwanted) == set()


def test_a_file_is_read_by_the_same_formats_whether_or_not_the_services_are_imported():
    assert [each.name for each in registry.FORMATS] == list(SERVICES)
    assert all(isinstance(SERVICES[each.name], type(each)) for each in registry.FORMATS)


@pytest.mark.parametrize("kind", [each.section for each in registry.FORMATS if each.section])
def test_an_absent_section_needs_no_validation(kind):
    assert kind.model_construct() == kind.model_validate({})


def test_what_start_up_has_put_off_still_works():
    program = """
import lzma, subprocess, yaml
from concurrent.futures import ThreadPoolExecutor
from pydantic.plugin._loader import PYDANTIC_ENTRY_POINT_GROUP
assert yaml.safe_load("[1.5, yes, 2026-01-31]")[:2] == [1.5, True]
assert lzma.decompress(lzma.compress(b"text")) == b"text"
assert len({*ThreadPoolExecutor(8).map(lambda _: subprocess.Popen, range(8))}) == 1
"""
    start = "from sledge.cli import start_up; start_up.shorten()"
    subprocess.run([sys.executable, "-c", start + program], check=True)


def test_versions_are_right_with_and_without_the_real_metadata_module():
    program = """
from sledge.cli import start_up; start_up.shorten()
import importlib.metadata, paramiko, sys
print(paramiko.__version__, "email.message" in sys.modules)
print(importlib.metadata.version("PyYAML"), importlib.metadata.metadata("paramiko")["Name"])
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert printed == [version("paramiko"), "False", version("PyYAML"), "paramiko"]


def test_garbage_collection_resumes_after_start_up():
    program = """
import contextlib, gc
from sledge.cli import main
usual = gc.get_threshold()
with contextlib.suppress(SystemExit):
    main()
assert gc.get_threshold() != usual
kept = [[] for _ in range(300_000)]
assert gc.get_threshold() == usual
"""
    subprocess.run([sys.executable, "-c", program, "--help"], check=True)


def test_the_quick_exit_keeps_the_code_the_output_and_what_runs_at_exit():
    program = """
import atexit, sys, threading, time
from sledge import cli
def main():
    atexit.register(print, "handler", end="")
    threading.Thread(target=lambda: (time.sleep(0.1), print("thread"))).start()
    sys.exit(3)
cli.main = main
cli.run()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (3, "thread\nhandler")
