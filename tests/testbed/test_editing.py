"""Editing a YAML file in place: only the changed values differ afterwards."""

import pytest

from sledge import InputError
from sledge.testbed.document import read_document
from sledge.testbed.editing import rewrite

CURVE = {"cores_curve": {"24": "0.5"}}
CASES = {
    "a value, beside comments": (
        "a:  # é\n  lte:\n    cores: 1   # why\n  # next\nb: 007\n",
        {"cores": "2"},
        "a:  # é\n  lte:\n    cores: 2   # why\n  # next\nb: 007\n",
    ),
    "a key in place of another": (
        "a: {lte: {cores: 1, storage: 26 MB}}  # why",
        {"storage": "26 MB", **CURVE},
        "a: {lte: {cores_curve: {24: 0.5}, storage: 26 MB}}  # why",
    ),
    "a new key in a block": (
        "a:\n  radios:\n    - x310  # old\n\n# next\nb: 1\n",
        CURVE,
        "a:\n  radios:\n    - x310  # old\n  lte: {cores_curve: {24: 0.5}}\n\n# next\nb: 1\n",
    ),
    "a new key after a block of text": (
        "a:\n  note: |\n    text\nb: 1\n",
        {"cores": "2"},
        "a:\n  note: |\n    text\n  lte: {cores: 2}\nb: 1\n",
    ),
    "a new key in braces": ("a: {x: [1], }\n", {"cores": "2"}, "a: {x: [1], lte: {cores: 2}, }\n"),
    "an empty key": ("a:\n  lte:  # soon\n", {"cores": "2"}, "a:\n  lte: {cores: 2}  # soon\n"),
    "a block that goes": (
        "a:\n  lte:\n    cores_curve:\n      12: 1  # low\n      24: 2  # high\n",
        {"cores": "2"},
        "a:\n  lte:\n    # low\n    cores: 2  # high\n",
    ),
    "an alias": (
        "b: &costs {cores: 1}\na:\n  lte: *costs  # shared\n",
        {"cores": "2"},
        "b: &costs {cores: 1}\na:\n  lte: {cores: 2}  # shared\n",
    ),
    "an anchor": (
        "a:\n  lte: &costs {cores: 1}\nb: *costs\n",
        {"cores": "2"},
        "a:\n  lte: &costs {cores: 2}\nb: {cores: 1}\n",
    ),
    "a mapping that is merged elsewhere": (
        "a: &node {x: 1}\nb: {<<: *node}\n",
        {"cores": "2"},
        "a: &node {x: 1, lte: {cores: 2}}\nb: {<<: *node, lte: null}\n",
    ),
    "Windows line ends": (
        "a:\r\n  x: 1\r\n",
        {"cores": "2"},
        "a:\r\n  x: 1\r\n  lte: {cores: 2}\r\n",
    ),
}


def set_lte(file, costs, check=lambda _: None):
    data = read_document(file).data
    rewrite(file, data | {"a": data["a"] | {"lte": costs}}, check)


@pytest.mark.parametrize(("before", "costs", "after"), CASES.values(), ids=CASES)
def test_only_what_changes_is_rewritten(before, costs, after, tmp_path):
    (file := tmp_path / "lab.yaml").write_bytes(before.encode())
    set_lte(file, costs)
    assert file.read_bytes().decode() == after


def test_a_private_file_behind_a_link_stays_so(tmp_path):
    (file := tmp_path / "lab.yaml").write_text("a: {x: 1}\n")
    file.chmod(0o600)
    (link := tmp_path / "link.yaml").symlink_to(file)
    set_lte(link, {"cores": "2"})
    assert "lte" in file.read_text()
    assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o600)
    assert sorted(tmp_path.iterdir()) == [file, link]


def test_an_edit_that_fails_changes_nothing(tmp_path):
    def refuse(document):
        raise InputError("no")

    (file := tmp_path / "lab.yaml").write_text(text := "a: {lte: {cores: &n 1}}\nb: *n\n")
    with pytest.raises(InputError, match="has an anchor"):
        set_lte(file, {"cores": "2"})
    with pytest.raises(InputError, match="no"):
        set_lte(file, {"cores": "1", "storage": "1 MB"}, refuse)
    assert file.read_text() == text
