"""The cache of generated code saves compiling it again, and never changes what that code does."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys
from pathlib import Path
from sledge import code_cache

code_cache.enable()
compiled = []
sys.addaudithook(lambda event, args: event == "compile" and compiled.append(args[1]))

from dataclasses import make_dataclass
from typing import ForwardRef, NamedTuple
from sledge.services.templates import render

names = sys.argv[2:]
record = make_dataclass("Record", names, frozen=True)(*range(len(names)))
pair = NamedTuple("Pair", [(name, ForwardRef("int")) for name in names])(*names)
print(record, pair, render(Path(sys.argv[1]), name=names[0]), sep="\\n")
print(sum(not str(file).endswith(".py") for file in compiled))
"""


PATTERNS = r"""
import re, sys
from sledge import code_cache

plain, parse, parsed = re.compile, re._parser.parse, []
code_cache.enable()
re._parser.parse = lambda *arguments: parsed.append(arguments) or parse(*arguments)
cases = [(r"(?P<word>\w+)-(\d)", 0), (r"(?P<word>\w+)-(\d)", re.A), (b"(?i)[a-f]{2,}", 0)]
patterns = []
for case in cases:
    patterns.append(re.compile(*case))
print(len(parsed))
for pattern, case in zip(patterns, cases):
    assert pattern == plain(*case) and pattern.groupindex == plain(*case).groupindex
assert patterns[0].match("é-1").groupdict() == {"word": "é"}
assert (lambda: re.compile("hunter2"))().match("hunter2")
try:
    re.compile("(")
except re.error:
    print("refused")
"""


@pytest.fixture
def run(tmp_path):
    """Gives what the program printed, and how many pieces of generated code it compiled."""
    (tmp_path / "page.j2").write_text("Hello {{ name }}")

    def run(*names, **variables):
        variables = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": tmp_path} | variables
        command = [sys.executable, "-c", PROGRAM, tmp_path / "page.j2", *names]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        *printed, count = done.stdout.splitlines()
        return printed, int(count)

    return run


def test_a_second_process_compiles_only_what_has_changed(run, tmp_path):
    printed, count = run("a", "b")
    assert printed == ["Record(a=0, b=1)", "Pair(a='a', b='b')", "Hello a"]
    assert count > 0
    assert run("a", "b") == (printed, 0)

    (tmp_path / "page.j2").write_text("Goodbye {{ name }}")
    assert run("b", "a")[0] == ["Record(b=0, a=1)", "Pair(b='b', a='a')", "Goodbye b"]


def test_a_damaged_cache_is_replaced(run, tmp_path):
    printed, count = run("a")
    [cache] = tmp_path.rglob("*.generated")
    for damaged in cache.read_bytes()[:-100], b"", b"no cache", b"i\1\0\0\0":
        cache.write_bytes(damaged)
        assert run("a") == (printed, count)
    assert run("a") == (printed, 0)


def test_no_cache_is_written_where_bytecode_is_not(run, tmp_path):
    assert run("a", PYTHONDONTWRITEBYTECODE="1")[0][0] == "Record(a=0)"
    assert list(tmp_path.rglob("*.generated")) == []
    assert run("a", PYTHONPYCACHEPREFIX=tmp_path / "page.j2")[0][0] == "Record(a=0)"


def test_a_module_s_patterns_are_cached_and_a_function_s_are_not(tmp_path):
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": tmp_path}
    for parsed in (3, 0):
        printed = subprocess.check_output([sys.executable, "-c", PATTERNS], env=variables)
        assert printed.decode().split() == [str(parsed), "refused"]
    [cache] = tmp_path.rglob("*.generated")
    assert b"word" in cache.read_bytes()
    assert b"hunter2" not in cache.read_bytes()
