"""Backups: whole while serving, refused when damaged, and settled with the hosts on a restore."""

import gzip
import io
import json
import shutil
import sqlite3
import tarfile
import threading
import zlib
from contextlib import closing, suppress
from datetime import UTC, datetime, timedelta
from hashlib import sha256

import pytest

from sledge import InputError, MockLab, SledgeError, load_testbed
from sledge.errors import LockedError
from sledge.hosts import RealLab
from sledge.server.backup import back_up, restore
from sledge.server.storage import archive as archives
from sledge.server.storage.models import SliceRequest
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.tokens import Tokens
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.labs import identities
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, Caller, cores, serve_command
from tests.server.stepped import Stepped

BOOKABLE = LAB | {"tenants": {"alpha": {"max_advance": "30d"}}}
DAY = 86_400


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "backup.tar.gz"


@pytest.fixture
def testbed(tmp_path):
    return load_testbed(write_testbed(tmp_path / "lab.yaml", **LAB))


@pytest.fixture
def saved(testbed, archive, tmp_path, monkeypatch):
    """A backup of a real server's files, with one token and one request. Gives the token.

    The test goes on with an empty state directory, as on another machine.
    """
    with Tokens("lab") as tokens, ServerStore(folder_of(RealLab())) as store:
        token = tokens.create("alpha")
        store.put(SliceRequest("job", "alpha", cores(1)))
        back_up(testbed, RealLab(), archive)
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path / "other machine"))
    return token


def folder_of(lab):
    return lab.state_dir / "serve/lab"


def files_of(lab):
    paths = (path for path in lab.state_dir.rglob("*") if path.name != "serve.lock")
    return {path: path.read_bytes() for path in paths if path.is_file()}


def stored(folder):
    with ServerStore(folder) as store:
        return [*store.requests]


def unzipped(content):
    with suppress(OSError, EOFError, zlib.error):
        return gzip.decompress(content)


def repack(archive, change, *, fix_checksums=False):
    """Rewrite an archive, after `change` has edited the mapping of its files."""
    with tarfile.open(archive) as tar:
        files = {each.name: tar.extractfile(each).read() for each in tar}
    change(files)
    if fix_checksums:
        manifest = json.loads(files["manifest.json"])
        manifest["files"] = {name: sha256(files[name]).hexdigest() for name in manifest["files"]}
        files["manifest.json"] = json.dumps(manifest).encode()
    with tarfile.open(archive, "w:gz") as tar:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            tar.addfile(member, io.BytesIO(content))


@pytest.mark.slow
def test_another_machine_gets_the_tokens_bookings_and_usage(tmp_path, mock, archive, monkeypatch):
    file, log = write_testbed(tmp_path / "lab.yaml", **BOOKABLE), tmp_path / "log"
    on_mock = "--dry-run", "--mock-state", mock.folder
    tomorrow = (datetime.now(UTC) + timedelta(days=1)).isoformat()
    with Tokens("lab") as tokens:
        token = tokens.create("alpha")
    with serve_command(log, file, *on_mock) as (process, url):
        alpha = Caller(url, token)
        booked = alpha.put("booked", cores(3, start=tomorrow, duration="1h"))
        alpha.put("over", cores(1))
        alpha.delete("over")
        usage = alpha.get("usage")["tenants"]
        alpha.put("runs", cores(1))
        sledge("backup", file, "--out", archive, *on_mock)
        alpha.put("later", cores(1))
        last_event = alpha.get("events")["last"]
        process.kill()
    programs = identities(mock)
    shutil.rmtree(mock.state_dir)
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path / "other machine"))
    file = file.rename(tmp_path / "moved.yaml")

    restored = sledge("restore", file, archive, *on_mock)

    assert "Restored 2 requests and 1 token" in restored.out
    assert archive.stat().st_mode & 0o777 == 0o600
    with serve_command(log, file, *on_mock) as (_, url):
        alpha = Caller(url, token)
        assert alpha.slice("booked") == booked
        assert {*alpha.get("slices")["slices"]} == {"booked", "runs", "later"}
        [news] = alpha.get(f"events?after={last_event}")["events"]
        assert (news["event"], news["slice"]["name"]) == ("recovered", "later")
        until = alpha.events("over")[-1]["at"]
        assert alpha.get(f"usage?to={until}")["tenants"] == usage != {}
    assert identities(mock) == programs


def test_a_backup_is_of_one_moment_however_busy_the_server_is(testbed, archive, tmp_path):
    done = threading.Event()

    def write_pairs(store):
        while not done.is_set():
            pair = (f"{member}{len(store.requests)}" for member in "ab")
            store.put(*(SliceRequest(name, "alpha", cores(1)) for name in pair))

    with ServerStore(folder_of(RealLab())) as store:
        (writer := threading.Thread(target=write_pairs, args=[store])).start()
        try:
            for attempt in range(5):
                acknowledged = eventually(lambda: len(store.requests))
                back_up(testbed, RealLab(), archive, force=True)
                (copy := tmp_path / str(attempt)).mkdir()
                archives.unpack(archive, copy, ["requests.db"])
                assert len(stored(copy)) >= acknowledged
                assert len(stored(copy)) % 2 == 0
        finally:
            done.set()
            writer.join()


def test_a_backup_replaces_no_file_unasked_and_is_never_empty(testbed, archive):
    with pytest.raises(InputError, match="has stored nothing of lab here"):
        back_up(testbed, RealLab(), archive)
    assert not archive.exists()

    stored(folder_of(RealLab()))
    archive.write_text("mine")
    with pytest.raises(InputError, match="exists"):
        back_up(testbed, RealLab(), archive)
    with pytest.raises(InputError, match="cannot be written"):
        back_up(testbed, RealLab(), archive.parent / "missing/backup")

    (folder_of(RealLab()) / "requests.db").write_text("not a database " * 100)
    with pytest.raises(SledgeError, match=r"requests\.db: file is not a database"):
        back_up(testbed, RealLab(), archive, force=True)
    assert archive.read_text() == "mine"


def test_an_archive_that_is_cut_short_or_has_a_wrong_byte_is_refused(saved, testbed, archive):
    whole, lab = archive.read_bytes(), RealLab()
    places = [*range(0, len(whole), len(whole) // 25), len(whole) - 6, len(whole) - 1]
    flipped = [whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :] for at in places]
    # A few bytes, such as the time in gzip's header, have no bearing on what the archive holds.
    harmful = [each for each in flipped if unzipped(each) != unzipped(whole)]
    assert len(harmful) > 20

    for content in [*harmful, *(whole[:at] for at in places), b"text", gzip.compress(b"text")]:
        archive.write_bytes(content)
        with pytest.raises(InputError, match="is damaged, or is not a backup"):
            restore(testbed, lab, archive, force=True)

    assert files_of(lab) == {}


def newer_database(files):
    files["requests.db"] = files["requests.db"][:60] + b"\0\0\0\x63" + files["requests.db"][64:]


def zeroed_pages(files):
    files["requests.db"] = files["requests.db"][:8192].ljust(len(files["requests.db"]), b"\0")


@pytest.mark.parametrize(
    ("change", "fix_checksums", "error"),
    [
        (lambda files: files.pop("tokens.db"), False, "tokens.db does not match"),
        (lambda files: files.pop("manifest.json"), False, "no readable manifest"),
        (zeroed_pages, False, "requests.db does not match"),
        (zeroed_pages, True, r"requests\.db: .*(damaged|malformed)"),
        (newer_database, True, "schema version 99.*Upgrade"),
    ],
)
def test_an_archive_with_unusable_files_is_refused(
    saved, testbed, archive, change, fix_checksums, error
):
    repack(archive, change, fix_checksums=fix_checksums)

    with pytest.raises(InputError, match=error):
        restore(testbed, RealLab(), archive)

    assert files_of(RealLab()) == {}


def test_a_backup_of_another_testbed_or_of_a_dry_run_is_refused(saved, testbed, archive, mock):
    other = load_testbed(write_testbed(archive.with_name("other.yaml"), **LAB, name="other"))
    with pytest.raises(InputError, match='is a backup of "lab"'):
        restore(other, RealLab(), archive)

    stored(folder_of(mock))
    back_up(testbed, mock, archive, force=True)
    with pytest.raises(InputError, match="must not reach real hosts"):
        restore(testbed, RealLab(), archive)


def test_what_a_machine_has_stored_is_replaced_only_when_forced_and_is_kept(
    saved, testbed, archive
):
    lab = RealLab()
    with Tokens("lab") as tokens, ServerStore(folder_of(lab)) as store:
        own = tokens.create("beta")
        store.put(SliceRequest("own", "beta", cores(1)))
        with pytest.raises(LockedError):
            restore(testbed, lab, archive, force=True)
    with pytest.raises(InputError, match=r"(?s)tokens.db: exists.*requests.db: exists.*--force"):
        restore(testbed, lab, archive)
    assert stored(folder_of(lab)) == ["own"]

    replaced = restore(testbed, lab, archive, force=True).replaced

    assert (stored(folder_of(lab)), stored(replaced)) == (["job"], ["own"])
    with Tokens("lab") as tokens, Tokens("lab", replaced / "tokens.db") as earlier:
        assert (tokens.owner(saved).tenant, tokens.owner(own)) == ("alpha", None)
        assert earlier.owner(own)
    assert {path.stat().st_mode & 0o777 for path in files_of(lab)} == {0o600}


@pytest.mark.parametrize("leftover", ["a damaged database", "the log of a killed server"])
def test_a_forced_restore_is_not_spoilt_by_what_it_replaces(saved, testbed, archive, leftover):
    (folder := folder_of(RealLab())).mkdir(parents=True)
    if leftover == "a damaged database":
        for name in ("requests.db", "tokens.db"):
            (folder / name).write_text("not a database " * 100)
    else:
        with ServerStore(live := archive.parent / "live") as store:
            store.put(SliceRequest("own", "beta", cores(1)))
            shutil.copytree(live, folder, dirs_exist_ok=True)

    restore(testbed, RealLab(), archive, force=True)

    assert stored(folder) == ["job"]


def test_a_rehearsal_on_the_mock_leaves_this_machines_tokens_alone(saved, testbed, archive, mock):
    with Tokens("lab") as tokens:
        own = tokens.create("beta")

        restore(testbed, mock, archive, force=True)

        assert (tokens.owner(own).tenant, tokens.owner(saved)) == ("beta", None)
    assert stored(folder_of(mock)) == ["job"]


class Restorable:
    """A stepped server whose machine can be lost, and replaced from its backup."""

    def __init__(self, lab, archive):
        self._lab, self._archive = lab, archive

    def back_up(self):
        back_up(load_testbed(self._lab.file), self._lab.mock, self._archive)

    def restore(self):
        self._lab.stop()
        shutil.rmtree(self._lab.mock.state_dir)
        restore(load_testbed(self._lab.file), self._lab.mock, self._archive)


@pytest.fixture
def lab(stepped):
    return stepped.start(**BOOKABLE)


@pytest.fixture
def machine(lab, archive):
    return Restorable(lab, archive)


def test_what_happened_after_the_backup_is_learnt_from_the_hosts(lab, machine, mock):
    for name in ("same", "renewed", "resized", "ended", "reused"):
        lab.put(name, cores(0.5, duration="1h" if name == "renewed" else "9h"))
    lab.put("booked", cores(1, start=lab.at(DAY), duration="1h"))
    lab.step(60)
    machine.back_up()
    lab.put("renewed", cores(0.5, duration="9h"))
    lab.put("resized", cores(1, duration="9h"))
    lab.delete("ended")
    lab.delete("reused")
    lab.put("reused", cores(0.7), "beta")
    lab.put("new", cores(0.5), "beta")
    lab.step(2 * 3600)
    before, programs = lab.slices(), identities(mock)

    machine.restore()
    lab.start()

    assert (lab.slices(), identities(mock)) == (before, programs)
    assert lab.story("same") == ["admitted"]
    assert lab.story("ended") == ["admitted", "withdrawn"]
    with closing(sqlite3.connect(folder_of(mock) / "requests.db")) as database:
        query = "SELECT total(end - start) FROM usage WHERE name = 'ended'"
        assert database.execute(query).fetchone() == (60,), "it is charged up to the backup"
    assert lab.start().slices() == before


def test_a_silent_hosts_slices_are_settled_when_it_answers(lab, machine, mock):
    lab.put("elsewhere", cores(1, "d1"))
    lab.put("resized", cores(1))
    lab.put("ended", cores(1))
    machine.back_up()
    lab.put("resized", cores(2))
    lab.delete("ended")
    programs = identities(mock)
    machine.restore()

    mock.disconnect("server3.example")
    assert lab.start().state("ended") == "unknown"
    lab.start().mend()

    assert {n: each.allocation for n, each in lab.slices().items() if n != "elsewhere"} == {
        "resized": {"edge3": 2}
    }
    assert identities(mock) == programs


def test_on_hosts_that_were_rebuilt_too_the_slices_start_again(lab, machine, tmp_path):
    before = lab.put("job", cores(1, duration="1h"))
    machine.back_up()

    with MockLab(tmp_path / "rebuilt") as rebuilt:
        restore(load_testbed(lab.file), rebuilt, tmp_path / "backup.tar.gz")
        again = Stepped(lab.file, rebuilt).start(**BOOKABLE)
        try:
            assert again.slices() == {"job": before}
            assert again.programs("job")
        finally:
            again.stop()


def test_a_node_that_had_left_the_file_is_still_remembered(lab, machine, mock):
    lab.put("job", cores(1))
    machine.back_up()
    lab.write({"nodes": {n: each for n, each in LAB["nodes"].items() if n != "edge3"}})
    machine.restore()

    lab.start()

    assert identities(mock) == {}
