"""Tokens: their labels, expiry and last use, and the events that name them."""

import time
from datetime import datetime

import pytest

from sledge.server.storage.sqlite import Database, StorageError
from sledge.server.tenancy.tokens import Tokens
from tests.rigs.cli import sledge, write_testbed
from tests.server.rig import LAB, cores
from tests.server.stepped import OPERATOR, owner


@pytest.fixture
def file(tmp_path):
    return write_testbed(tmp_path / "lab.yaml", **LAB)


def stored(caller):
    with Tokens("lab") as tokens:
        return tokens.owner(caller.token)


@pytest.mark.slow
def test_tokens_are_created_listed_and_revoked(file):
    before = time.time()
    options = "--label", "Zoë's laptop", "--expires", "90d"
    [token] = sledge("token", "create", file, "alpha", *options).out.splitlines()

    listed = sledge("token", "list", file, "--json")
    [entry] = listed.json["tokens"]
    assert (entry["tenant"], entry["role"], entry["label"]) == ("alpha", "tenant", "Zoë's laptop")
    assert (entry["expired"], entry["last_used_at"]) == (False, None)
    created = datetime.fromisoformat(entry["expires_at"]).timestamp() - 90 * 86_400
    assert before - 1 <= created <= time.time()
    assert f"{entry['expires_at']}  -          Zoë's laptop" in sledge("token", "list", file).out
    assert token not in listed.out
    assert token not in sledge("token", "revoke", file, token, expect=2).err

    sledge("token", "revoke", file, entry["id"])
    with Tokens("lab") as tokens:
        assert tokens.owner(token) is None


@pytest.mark.slow
def test_a_token_lasts_through_its_last_day_and_a_mistyped_tenant_draws_a_hint(file, monkeypatch):
    monkeypatch.setenv("TZ", "UTC")
    write_testbed(file, **LAB | {"tenants": {"alpha": {}, "*": {"services": []}}})

    made = sledge("token", "create", file, "alhpa", "--expires", "2090-06-30", "--json")

    assert made.json["expires_at"] == "2090-07-01T00:00:00Z"
    assert 'so it has the limits of "*". Did you mean "alpha"?' in made.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "typed", "error"),
    [
        ("--expires", "90", "needs a unit"),
        ("--expires", "2020-01-01 10:00", "should be in the future"),
        ("--label", "two\nlines", "one line of text"),
    ],
)
def test_a_bad_expiry_or_label_makes_no_token(file, option, typed, error):
    assert error in sledge("token", "create", file, "alpha", option, typed, expect=2).err
    with Tokens("lab") as tokens:
        assert tokens.owners() == []


def test_an_expired_token_is_refused_and_its_stream_ends_but_its_slices_stay(lab, monkeypatch):
    now = time.time
    visitor = lab.caller("alpha", expires_at=now() + 3600)
    visitor.put("job", cores(1))
    stream = visitor.call("GET", "events/stream", 200, stream=True)

    monkeypatch.setattr(time, "time", lambda: now() + 3600)

    assert "has expired" in visitor.get("me", 401)["detail"]
    assert "withdrawn" not in stream.text  # which returns only once the stream has ended
    assert "job" in lab.alpha.get("slices")["slices"]


def test_only_a_token_that_is_used_gets_a_last_use(lab):
    before = time.time()

    lab.alpha.get("me")

    assert before <= stored(lab.alpha).last_used_at <= time.time()
    assert stored(lab.beta).last_used_at is None


def test_a_token_works_while_its_last_use_cannot_be_stored(lab, monkeypatch):
    rows = Database.rows

    def only_reads(database, query, *parameters):
        if "INSERT" in query:
            raise StorageError("database or disk is full")
        return rows(database, query, *parameters)

    monkeypatch.setattr(Database, "rows", only_reads)

    assert lab.alpha.get("me")["tenant"] == "alpha"
    assert stored(lab.alpha).last_used_at is None


def test_events_say_whose_call_they_answer(lab, caplog):
    caplog.set_level("INFO", "sledge.server")
    bo, cy = (lab.caller("alpha", label=label) for label in ("Bo", "Cy"))
    ana = lab.caller("ana", operator=True, label="on call")
    bo.put("job", cores(1))
    cy.put("job", cores(2))
    bo.put("job", cores(9, if_it_fits=True), 409)
    lab.beta.put("dear", cores(5, value=9))
    lab.alpha.sees("job", "evicted")
    ana.delete("job")

    events = lab.operator.events("job")
    assert [(each["event"], each.get("by", {}).get("label")) for each in events] == [
        ("admitted", "Bo"),
        ("changed", "Cy"),
        ("refused", "Bo"),
        ("evicted", None),
        ("withdrawn", "on call"),
    ]
    sender = {"name": "alpha", "role": "tenant", "token": stored(bo).id, "label": "Bo"}
    first, *_, last = lab.alpha.events("job")
    assert (first["by"], last["by"]) == (sender, {"name": "ana", "role": "operator"})
    assert f"the operator ana (token {stored(ana).id}, on call)" in caplog.text


def test_who_sent_a_request_is_known_after_a_restart(stepped):
    lab = stepped.start()
    lab.requests.put(owner("alpha"), "job", cores(1))

    [event] = lab.start().requests.events(OPERATOR, None, 9)

    assert (event.event, event.by.name) == ("admitted", "alpha")
