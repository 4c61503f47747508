"""Writing the examples from an editable install. test_installed.py does so from a wheel."""

import os
import re

import pytest

from sledge import InputError
from sledge.examples import write_examples
from tests.rigs.cli import PROJECT


def test_they_are_plain_copies_of_the_checkouts_files(tmp_path):
    written = write_examples(folder := tmp_path / "new/folder")
    assert {path.name for path in folder.iterdir()} == {
        *("testbed.yaml", "scenarios", "playbooks", "deploy")
    }
    for copy in written:
        original = PROJECT / copy.relative_to(folder)
        assert not copy.is_symlink()
        assert copy.read_bytes() == original.read_bytes()
        assert os.access(copy, os.X_OK) == os.access(original, os.X_OK)
    assert write_examples(folder) == []


def test_the_playbook_finds_every_file_that_it_reads(tmp_path):
    write_examples(tmp_path)
    tasks = "".join(file.read_text() for file in tmp_path.glob("playbooks/**/*.yml"))
    read = re.findall(r"playbook_dir ~ '/([^']+)'", tasks)
    assert read
    assert [path for path in read if not (tmp_path / "playbooks" / path).is_file()] == []


def test_an_edited_file_is_replaced_only_by_force(tmp_path):
    (mine := tmp_path / "testbed.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"testbed.yaml: exists, and differs.*\n.*--force"):
        write_examples(tmp_path)
    assert ([*tmp_path.iterdir()], mine.read_text()) == ([mine], "mine")

    assert mine in write_examples(tmp_path, force=True)
    assert mine.read_text() == (PROJECT / "testbed.yaml").read_text()


def test_a_link_is_replaced_and_not_written_through(tmp_path):
    (tmp_path / "testbed.yaml").symlink_to(elsewhere := tmp_path / "elsewhere.yaml")
    with pytest.raises(InputError, match="exists"):
        write_examples(tmp_path)
    write_examples(tmp_path, force=True)
    assert not elsewhere.exists()


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (file := tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"/file: cannot be written: File exists"):
        write_examples(file)
