"""The commands print what docs/guides/capacity.md shows, and its example runs."""

import json
import shutil

import pytest

from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA
from tests.test_manual import DOCS, blocks, check_console_blocks

PAGE = DOCS / "guides/capacity.md"


@pytest.mark.slow
def test_the_tables_and_sentences(tmp_path):
    shutil.copy(ARENA, tmp_path)
    check_console_blocks(PAGE, tmp_path)


@pytest.mark.slow
def test_the_json():
    capacity, explanation = map(json.loads, blocks(PAGE, "json"))
    printed = sledge("capacity", ARENA, "--dry-run", "--json").json
    assert printed.keys() == capacity.keys()
    assert printed["clusters"]["d1"] == capacity["clusters"]["d1"]
    assert printed["nodes"]["enb1"] == capacity["nodes"]["enb1"]
    printed = sledge("explain", ARENA, "tc6", "--dry-run", "--json").json
    assert printed | {"reason": ""} == explanation | {"reason": ""}


def test_the_python_example(monkeypatch):
    monkeypatch.chdir(ARENA.parent)
    exec(blocks(PAGE, "python")[0], names := {})
    assert (names["cores"], names["price"]) == (4.45, 2)
