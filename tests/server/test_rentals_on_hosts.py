"""Hosts record whose each slice is, so that commands and `serve` agree on what runs."""

import shutil

import pytest

from sledge import Controller, load_testbed
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, identities
from tests.server.rig import LAB, cores


@pytest.fixture
def lab(stepped):
    """Two rentals and a slice of the file, with the server stopped."""
    stepped.start(slices={"own": cores(1)})
    stepped.put("cell", asking("lte", 12, subscribers=["ue-alpha"], duration="1h"))
    stepped.put("job", cores(2, value=5), "beta")
    stepped.stop()
    return stepped


def run(lab, command, *args):
    return sledge(command, lab.file, "--dry-run", "--mock-state", lab.mock.folder, *args)


def test_status_shows_rentals_as_running_and_apply_keeps_them(lab, control):
    testbed, before = load_testbed(lab.file), identities(lab.mock)

    status = control.status(testbed)
    shown = {name: (each.tenant, status.states[name]) for name, each in status.slices.items()}
    assert shown == {
        "own": ("default", "running"),
        "cell": ("alpha", "running"),
        "job": ("beta", "running"),
    }
    assert not control.apply(testbed).changes
    assert identities(lab.mock) == before


def test_apply_restarts_a_rental_after_a_reboot_unless_it_has_expired(lab, control):
    for host in ("server1.example", "server3.example"):
        lab.mock.reboot(host)
    lab.now += 7200

    assert control.apply(load_testbed(lab.file)).solution.admitted == ("job", "own")
    assert {unit.name for unit in identities(lab.mock)} == {"ffmpeg-job", "ffmpeg-own"}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"slices": {"job": cores(1)}}, "the file now has a slice of that name"),
        ({"tenants": LAB["tenants"] | {"beta": {"services": ["cache"]}}}, "one of your services"),
    ],
)
def test_apply_names_the_rental_that_it_ends(lab, control, edit, cause):
    lab.write(edit)
    [warning] = [each for each in control.apply(load_testbed(lab.file)).warnings if "ends" in each]

    assert warning.startswith("job, a slice of the tenant beta, ends: ")
    assert cause in warning


def test_apply_shows_a_rental_that_it_evicts_and_serve_brings_it_back(lab, control):
    lab.write({"slices": {"own": cores(5, value=9)}})
    job = control.apply(load_testbed(lab.file)).slices["job"]
    assert (job.tenant, job.evicted) == ("beta", True)
    control.close()

    assert lab.start(slices={}).state("job") == "running"


@pytest.mark.slow
def test_destroy_says_which_rentals_it_ends(lab):
    assert "Would end these slices of tenants: cell of alpha, job of beta." in (
        run(lab, "destroy", "--preview").out
    )
    ended = run(lab, "destroy", "--json").json["ended"]
    assert ended == {"cell": {"tenant": "alpha"}, "job": {"tenant": "beta"}}


@pytest.mark.parametrize("purge", [False, True])
def test_destroyed_rentals_do_not_come_back(lab, purge):
    rosters = lab.mock.state_dir / "rosters"
    with Controller(lab.mock) as control:
        for _ in range(2):
            control.destroy(load_testbed(lab.file), purge=purge)
        control.apply(load_testbed(lab.file))
    shutil.rmtree(rosters)  # as if that had been another operator's controller

    lab.start()
    assert [*lab.slices()] == ["own"]
    assert [unit.name for unit in identities(lab.mock)] == ["ffmpeg-own"]
    last = lab.loop.store.events("alpha", None, 1)[0]
    assert last.event == "withdrawn"
    assert "the operator ended it with `destroy`" in last.why

    assert lab.put("job", cores(2, value=5), "beta").state == "running"
    lab.delete("job", "beta")
    lab.edit(slices={})
    assert not [*lab.mock.folder.rglob("roster.json")]
