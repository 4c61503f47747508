"""Hosts keep a unit's rentals as they keep its deadlines, and a change restarts nothing."""

import json
from dataclasses import replace

import pytest

from sledge.control.planning.deadlines import with_ends
from sledge.control.planning.diff import Change, compare
from sledge.hosts import Endpoint, Files, Host, Site
from tests.rigs.labs import asking, identities, lab, node

SLICES = {
    "ls": asking("lte", 12),
    "other": asking("lte", 12),
    "tc": asking("transcode", 1),
    "vs": asking("wifi", 1),
}
RENTALS = {name: {"tenant": "ann", "asked": {"ports": (80,), "value": 1}} for name in SLICES}


@pytest.fixture
def host(control, mock, tmp_path):
    testbed = lab(tmp_path / "lab.yaml", {"a": node(1, "x310 lte", "n210 wifi")}, SLICES)
    control.apply(testbed)
    site = Site(testbed.name, "a", Endpoint("server1.example"))
    return Host(site, mock.connect(site.endpoint))


def holders(host):
    return [seen for seen in host.observe().units if seen.unit.shares]


def rent(host, rentals):
    wanted = [seen.unit.with_rentals(rentals) for seen in holders(host)]
    changes = compare({host.site: holders(host)}, {host.site: wanted})
    for change in changes:
        host.update(change.new)
    return changes


def test_rentals_change_in_place_and_outlast_a_reboot(host, mock):
    before = identities(mock)
    changes = rent(host, RENTALS)
    assert {change.unit.kind for change in changes} == {"files", "process", "container"}
    assert {(c.action, c.why) for c in changes} == {("update", "A tenant's request has changed.")}
    assert rent(host, RENTALS) == []
    assert len(rent(host, {})) == len(changes)
    assert not any(seen.unit.rentals for seen in holders(host))
    rent(host, RENTALS)
    assert identities(mock) == before
    mock.reboot("server1.example")
    kept = {name: each for seen in holders(host) for name, each in seen.unit.rentals.items()}
    assert kept == json.loads(json.dumps(RENTALS))


@pytest.mark.parametrize("damage", ["{", "[]", {"rentals": 5}, {"rentals": {"tc": 5}}, {"id": "x"}])
def test_a_damaged_record_loses_only_the_rental(host, mock, damage):
    rent(host, RENTALS)
    [file] = mock.folder.glob("a/*/deadlines/*")
    stored = json.loads(file.read_text())
    file.write_text(damage if isinstance(damage, str) else json.dumps(stored | damage))
    assert [change.unit.name for change in rent(host, RENTALS)] == ["ffmpeg-tc"]
    assert rent(host, RENTALS) == []


def test_shared_files_keep_the_rentals_of_the_slices_that_they_still_hold(host):
    [old] = [seen.unit for seen in holders(host) if isinstance(seen.unit, Files)]
    old = old.with_rentals(RENTALS)
    successor = with_ends(old, {"ls": 100, "other": 200}).successor
    assert successor.rentals == {"other": RENTALS["other"]}
    new = replace(successor, end=None, slice_ends={})
    assert Change(host.site, "update", old, new).shrunk.rentals == successor.rentals
