"""Copying results that a hostile container has left on a real node."""

import errno
import io
import os
import random
import socket
import stat
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from sledge import HostError, InputError, SledgeError
from sledge.control import NoResultsError
from sledge.control.access.entries import Notes, entries
from sledge.hosts.helper import kept_results, result_reader
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, lab, node

LARGE = random.Random(1).randbytes(20_000_000)


def results_folder(testbed, tenant="default"):
    home = Path(testbed.nodes["edge1"].workdir, testbed.name, "edge1")
    home.mkdir(0o700, parents=True, exist_ok=True)
    return kept_results.make(home, kept_results.folder_name("job", tenant))


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def unpacked(chunks, into):
    with tarfile.open(fileobj=io.BytesIO(b"".join(chunks))) as archive:
        archive.extractall(into, filter="data")  # which refuses what would leave the folder
    return into


@pytest.fixture
def testbed(write):
    return write()


@pytest.fixture
def hostile(testbed, tmp_path, monkeypatch):
    folder = results_folder(testbed)
    (tmp_path / "private").write_text("the operator's")
    (folder / "runs/1").mkdir(parents=True)
    (folder / "runs/1/data.csv").write_text("1,2\n")
    for name in ("-rf $(x)", "two\nlines", os.fsdecode(b"\xff"), "setuid"):
        (folder / name).write_text("odd")
    (folder / "setuid").chmod(0o4755)
    os.link(folder / "runs/1/data.csv", folder / "twin")
    links = {
        "latest": "runs/1",
        "runs/up": "../twin",
        "here": ".",
        "absolute": tmp_path / "private",
    }
    for name, target in (links | {"above": "../x", "sly": "here/.."}).items():
        (folder / name).symlink_to(target)
    os.mkfifo(folder / "fifo")
    monkeypatch.chdir(folder)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    for name, size in {"sparse": 1 << 40, "gappy": 1 << 20}.items():
        with (folder / name).open("wb") as file:
            file.seek(size // 2)
            file.write(b"middle")
            file.truncate(size)
    return folder


def check_hostile_copy(copy, notes):
    assert {*os.listdir(copy)} - {"sparse"} == {
        *("runs", "-rf $(x)", "two\nlines", os.fsdecode(b"\xff"), "setuid", "twin", "latest"),
        *("here", "gappy"),
    }
    assert (copy / "latest/data.csv").read_text() == (copy / "runs/up").read_text() == "1,2\n"
    assert (copy / "twin").samefile(copy / "runs/1/data.csv")
    assert (copy / "gappy").read_bytes() == bytes(1 << 19) + b"middle" + bytes((1 << 19) - 6)
    assert (copy / "setuid").stat().st_mode & (stat.S_ISUID | stat.S_IXUSR) == stat.S_IXUSR
    named = {note.partition(": ")[0] for note in notes}
    assert named >= {
        *(f"edge1/{n}" for n in ("absolute", "above", "sly", "fifo", "socket", "setuid", "sparse")),
        *("'edge1/two\\nlines'", "'edge1/\\udcff'"),
    }


@pytest.mark.slow
def test_a_copy_keeps_what_is_safe_and_names_the_rest(testbed, hostile, tmp_path):
    told = sledge("results", testbed.path, "job", "--out", tmp_path / "out", "--json").json

    check_hostile_copy(tmp_path / "out/edge1", told["nodes"]["edge1"]["notes"])
    sparse = (tmp_path / "out/edge1/sparse").stat()
    assert sparse.st_size == 1 << 40
    assert sparse.st_blocks < 10_000
    assert os.listdir(tmp_path / "out") == ["edge1"]


def test_an_archive_does_likewise_but_leaves_huge_holes_out(real, testbed, hostile, tmp_path):
    out = unpacked(real.results_archive(testbed, "job"), tmp_path / "out")

    check_hostile_copy(out / "edge1", (out / "NOTES.txt").read_text().splitlines())
    assert not (out / "edge1/sparse").exists()


def test_a_second_copy_replaces_files_and_follows_no_link_there(real, testbed, tmp_path):
    folder, copy, elsewhere = results_folder(testbed), tmp_path / "out/edge1", tmp_path / "else"
    for each in (folder / "a", copy / "c", elsewhere):
        each.mkdir(parents=True)
    for each in (folder / "a/x", folder / "b", folder / "c", copy / "mine"):
        each.write_text("new")
    (copy / "a").symlink_to(elsewhere)
    (copy / "b").symlink_to(elsewhere / "b")

    [note] = real.results(testbed, "job", tmp_path / "out")["edge1"].notes
    assert note == "edge1/c: left out: a folder of that name is already here"
    assert listing(copy) == ["a", "a/x", "b", "c", "mine"]
    assert listing(elsewhere) == []
    with pytest.raises(InputError, match="mine is not a plain folder"):
        real.results(testbed, "job", copy / "mine")


def test_only_its_tenant_gets_a_slices_results(real, testbed, tmp_path):
    (results_folder(testbed, "alpha") / "secret").write_text("alpha's")
    with pytest.raises(NoResultsError):
        real.results_archive(testbed, "job", tenant="beta")
    (results_folder(testbed, "beta") / "own").write_text("beta's")

    out = unpacked(real.results_archive(testbed, "job", tenant="beta"), tmp_path / "out")
    assert listing(out) == ["edge1", "edge1/own"]


def test_a_large_copy_over_ssh_is_whole_or_absent_and_blocks_no_sample(real, write, sshd, tmp_path):
    testbed, out = write(sshd), tmp_path / "out"
    (results_folder(testbed) / "large").write_bytes(LARGE)

    def interrupt(done, total):
        assert done < total == len(LARGE)
        assert real.sample(testbed, "edge1").load
        assert not [*out.rglob("large")]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        real.results(testbed, "job", out, progress=interrupt)
    assert listing(out) == []
    assert real.results(testbed, "job", out)["edge1"].bytes == len(LARGE)
    assert (out / "edge1/large").read_bytes() == LARGE

    (out / "edge1/large").write_text("earlier")
    with pytest.raises(HostError, match="connection was lost"):
        real.results(testbed, "job", out, progress=lambda *_: sshd.stop())
    assert listing(out) == ["edge1", "edge1/large"]
    assert (out / "edge1/large").read_text() == "earlier"


def test_what_changes_during_a_copy_leads_nowhere_else(real, testbed, tmp_path):
    folder, private = results_folder(testbed), tmp_path / "private"
    for each in (folder / "b", private):
        each.mkdir()
    (private / "key").write_text("the operator's")
    (folder / "a").write_bytes(LARGE)
    (folder / "c").touch()

    with closing(real.results_archive(testbed, "job")) as chunks:
        first = next(chunks)  # the node is a few batches ahead, and still within `a`
        os.truncate(folder / "a", 15_000_000)
        (folder / "b").rmdir()
        (folder / "b").symlink_to(private)
        (folder / "c").unlink()
        out = unpacked([first, *chunks], tmp_path / "out")

    assert listing(out / "edge1") == ["a"]
    changed, link, gone = (out / "NOTES.txt").read_text().splitlines()
    assert changed.startswith("edge1/a: changed while it was copied")
    assert link.startswith("edge1/b: left out: it links to")
    assert gone.endswith("it was replaced or removed")


@pytest.mark.parametrize("plant", [lambda path: path.symlink_to("/etc"), os.mkfifo])
def test_a_file_that_is_swapped_just_before_it_is_opened(tmp_path, monkeypatch, plant):
    (tmp_path / "x").touch()
    lstat = os.lstat

    def swapping(name, dir_fd):
        found = lstat(name, dir_fd=dir_fd)
        os.unlink(name, dir_fd=dir_fd)
        plant(tmp_path / "x")
        return found

    with monkeypatch.context() as patch:
        patch.setattr(os, "lstat", swapping)
        [(record, _)] = result_reader.walk(tmp_path)
    assert record == ["skipped", 0, "x", "it could not be read: it was replaced or removed"]


@pytest.mark.parametrize(
    "records",
    [
        [["folder", 0, "..", 0]],
        [["folder", 0, "a/../..", 0]],
        [["folder", 1, "a", 0]],
        [["link", 0, "a", "."], ["folder", 1, "b", 0]],
        [["link", 0, "a", "."], ["folder", 0, "a", 0]],
        [["same", 0, "a", "unknown"]],
        [["file", 0, "a", 0, 0o644, 1, 1, None], ["data", 5, 0], ["end", False]],
        [["file", 0, "a", 0, 0o644, 1, 1, None]],
    ],
)
def test_a_node_that_lies_about_its_results_is_refused(records):
    with pytest.raises(HostError, match="malformed"):
        list(entries(((each, memoryview(b"")) for each in records), "edge1", Notes()))


def test_a_silent_node_is_an_error_after_the_others_are_copied(control, mock, tmp_path):
    def two_nodes(**second):
        nodes = {"a": node(1), "b": node(2, cluster="d2", **second)}
        job = asking("container", 1, image="lab/job") | {"demand": {"d1": 1, "d2": 1}}
        return lab(tmp_path / "lab.yaml", nodes, {"job": job})

    control.apply(two_nodes())
    with pytest.raises(InputError, match="Name one: job@a or job@b"):
        control.exec(two_nodes(), "job", ["true"])
    assert [*control.results(two_nodes(), "job", tmp_path / "both")] == ["a", "b"]

    mock.disconnect(node(2)["host"])
    with pytest.raises(HostError, match=r"(?s)^b \(.*Those of a are in"):
        control.results(two_nodes(), "job", tmp_path / "one")
    assert os.listdir(tmp_path / "one") == ["a"]
    assert [*control.results(two_nodes(out_of_service=True), "job", tmp_path / "one")] == ["a"]


def test_a_full_disk_is_an_error_that_leaves_nothing(real, testbed, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (results_folder(testbed) / "a").write_text("data")
    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(SledgeError, match="out/edge1: cannot be written: No space"):
        real.results(testbed, "job", tmp_path / "out")
    assert listing(tmp_path / "out") == []
