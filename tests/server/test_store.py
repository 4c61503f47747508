"""The server's own records."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from sledge.errors import LockedError
from sledge.server.serving import serving
from sledge.server.storage import store
from sledge.server.storage.models import DecisionRecord, Event, SliceRequest, SliceStatus
from sledge.server.storage.sqlite import StorageError
from sledge.server.storage.store import Changes, ServerStore
from tests.rigs.labs import identities
from tests.server.rig import cores

NOW = datetime.now(UTC)


def event(tenant):
    status = SliceStatus.of(SliceRequest("job", tenant, cores(1)), "rejected", simulated=True)
    return Event(at=NOW, event="rejected", slice=status)


def test_history_is_bounded_and_a_busy_tenant_pushes_out_only_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "EVENTS_KEPT", 3)
    monkeypatch.setattr(store, "DECISIONS_KEPT", 2)
    with ServerStore(tmp_path) as records:
        for tenant in ["quiet", *["busy"] * 6]:
            decision = DecisionRecord(at=NOW, causes=[], seconds=0)
            records.commit(Changes(events=[event(tenant)], decision=decision))

        assert [each.id for each in records.events(None, 0, 100)] == [1, 5, 6, 7]
        assert [each.id for each in records.decisions(100)] == [6, 7]


def test_a_decision_does_not_end_a_request_that_was_renewed_meanwhile(tmp_path):
    expired, renewed = (
        SliceRequest("job", "alpha", cores(1), NOW),
        SliceRequest("job", "alpha", cores(2)),
    )
    with ServerStore(tmp_path) as records:
        records.put(expired)
        records.put(renewed)
        records.commit(Changes({expired: None}))

    with ServerStore(tmp_path) as records:
        assert records.requests["job"].keys == cores(2)


def test_records_of_a_newer_schema_or_damaged_ones_are_refused(tmp_path):
    file = tmp_path / "requests.db"
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 4")
    with pytest.raises(StorageError, match=r"schema version 4.*Upgrade"):
        ServerStore(tmp_path)

    file.write_text("not a database " * 100)
    with pytest.raises(StorageError, match=r"requests\.db: file is not a database"):
        ServerStore(tmp_path)


def test_a_second_server_is_refused(lab, mock):
    with pytest.raises(LockedError, match="another `serve`"), serving(lab.file, mock=mock):
        pass


def test_a_request_that_cannot_be_kept_is_not_acknowledged(lab, mock):
    with closing(sqlite3.connect(mock.state_dir / "serve/lab/requests.db")) as connection:
        connection.execute(
            "CREATE TRIGGER full BEFORE INSERT ON requests BEGIN SELECT RAISE(FAIL, 'full'); END"
        )
        lab.alpha.put("job", cores(1), 503)
        assert lab.alpha.get("slices")["slices"] == {}
        connection.execute("DROP TRIGGER full")

    assert lab.alpha.put("job", cores(1))["admitted"]


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE requests SET keys = '{\"serv' WHERE name = 'hit'",
        "UPDATE requests SET keys = '[]' WHERE name = 'hit'",
        "UPDATE requests SET expires_at = CAST(x'ff00' AS TEXT) WHERE name = 'hit'",
        "UPDATE standings SET standing = '{}' WHERE name = 'hit'",
        "INSERT INTO promises VALUES ('hit', '{')",
        "INSERT INTO requests VALUES ('undecided', 'alpha', '', NULL, 0, NULL, 0, '', NULL)",
        "UPDATE requests SET actor = '{' WHERE name = 'hit'",
        "UPDATE events SET event = '' WHERE id = 1",
        "UPDATE decisions SET decision = '' WHERE id = 1",
        "UPDATE tenants SET limits = '[' WHERE name = 'alpha'",
    ],
)
def test_a_damaged_row_stops_no_slice(stepped, mock, damage):
    lab = stepped.start()
    lab.put("hit", cores(1))
    lab.put("other", cores(1), "beta")
    before = identities(mock)
    lab.stop()
    with closing(sqlite3.connect(mock.state_dir / "serve/lab/requests.db")) as connection:
        connection.executescript(damage)

    lab.start()

    assert identities(mock) == before
    assert {n: s.state for n, s in lab.slices().items()} == {"hit": "running", "other": "running"}
    assert lab.story("other") == ["admitted"]
    assert lab.loop.store.decisions(9)
