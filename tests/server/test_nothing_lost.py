"""No request, promise or result is lost without a word, and every output tells the same."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.rigs.cli import sledge
from tests.rigs.labs import asking, identities
from tests.server.crowded_lab import KEYS, NODES
from tests.server.rig import cores

DAY = 86_400


@pytest.fixture
def lab(stepped):
    return stepped.start(**KEYS)


def tomorrow():
    return {"start": (datetime.now(UTC) + timedelta(days=1)).isoformat(), "duration": "1h"}


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


@pytest.mark.parametrize("database", ["missing", "empty"])
def test_without_its_database_the_server_adopts_the_slices_that_run(lab, mock, caplog, database):
    before = lab.put("rental", asking("container", 2, preset="small", duration="1h"), "beta")
    programs = identities(mock)
    lab.stop()
    file = mock.state_dir / "serve/lab/requests.db"
    for each in file.parent.glob("requests.db*"):
        each.unlink()
    if database == "empty":
        file.touch()
    caplog.clear()

    lab.start()

    assert identities(mock) == programs
    after = lab.slices()["rental"]
    assert (after.state, after.tenant, after.expires_at) == ("running", "beta", before.expires_at)
    assert any("booking" in each for each in warnings(caplog)), "it must say what may be lost"
    assert lab.delete("rental", "beta").state == "withdrawn"


def test_a_booking_that_is_read_edited_and_sent_back_keeps_its_times(lab):
    before = lab.put("booked", cores(4, start=lab.at(10 * DAY), duration="1h"))

    after = lab.put("booked", lab.slices()["booked"].request | {"demand": {"d2": 3}})

    assert (after.state, after.request["demand"]) == ("booked", {"d2": 3})
    assert (after.starts_at, after.expires_at) == (before.starts_at, before.expires_at)


def test_a_change_gives_up_a_booking_only_if_it_says_so(lab):
    before = lab.put("booked", cores(4, start=lab.at(10 * DAY), duration="1h"))

    silent = lab.put("booked", cores(4, duration="2h"))
    assert (silent.state, silent.starts_at) == ("booked", before.starts_at)

    outspoken = lab.put("booked", cores(4, start=None, duration="2h"))
    assert (outspoken.state, outspoken.starts_at) == ("running", None)


def test_a_renewal_gives_up_protection_only_if_it_says_so(lab):
    lab.put("kept", cores(10, preemptible=False, duration="1h"))
    lab.put("bid", cores(10, value=100), "beta")

    assert lab.put("kept", cores(10, duration="2h")).state == "running"
    assert lab.put("kept", cores(10, preemptible=True, duration="2h")).state == "evicted"


def test_a_booking_whose_image_is_missing_draws_a_warning(server, mock):
    for keys in NODES.values():
        mock.lack(keys["host"], "image lab/large")
    alpha = server.start(KEYS).alpha

    missing = alpha.put("missing", asking("container", 1, preset="large", **tomorrow()))
    present = alpha.put("present", asking("container", 1, preset="small", **tomorrow()))

    assert any("image" in each for each in missing.get("warnings", []))
    assert "warnings" not in present


def test_a_retired_nodes_jobs_do_not_run_again_and_the_operator_is_warned(lab, caplog):
    [retired] = lab.put("job", asking("container", 1, preset="job")).allocation
    lab.step(10)
    assert lab.state("job") == "done"
    caplog.clear()

    lab.edit(nodes={name: keys for name, keys in NODES.items() if name != retired})
    assert not lab.programs("job")
    assert any("job" in each and "results" in each for each in warnings(caplog))

    assert not lab.start().programs("job")


@pytest.mark.slow
def test_the_api_calls_a_slice_degraded_where_status_does(lab, mock):
    lab.put("link", asking("wifi", 1, "d2", client="viewer-alpha"))
    [log] = mock.folder.glob("c/**/log")
    with log.open("a") as file:
        file.write("usrp_source :error: In the last 750 ms, 3 overflows occurred.\n")
    lab.step()

    shown = sledge(
        "status", lab.file, "--dry-run", "--mock-state", mock.folder, "--json", expect=None
    )

    assert shown.json["slices"]["link"]["state"] == "degraded"
    assert lab.slices()["link"].model_dump().get("degraded") is True


@pytest.mark.slow
def test_status_and_explain_know_the_servers_bookings_and_waiting_requests(server, mock):
    alpha = server.start(KEYS).alpha
    alpha.put("booked", cores(4, **tomorrow()))
    alpha.put("first", cores(8, value=10))
    alpha.put("waiting", cores(8))

    def command(name, *arguments):
        options = "--dry-run", "--mock-state", mock.folder, "--json"
        return sledge(name, server.file, *arguments, *options).json

    states = {name: each["state"] for name, each in command("status")["slices"].items()}
    assert states == {"booked": "booked", "first": "running", "waiting": "rejected"}
    explained = command("explain", "waiting")
    assert (explained["value_to_beat"], explained["would_evict"]) == (10, ["first"])


def test_a_booking_that_runs_outlasts_its_tenants_right_to_book(lab):
    lab.put("booked", cores(1, start=lab.at(60), duration="1h"))
    lab.step_to(60)
    programs = lab.programs("booked")

    lab.edit(tenants=KEYS["tenants"] | {"alpha": {"max_advance": 0}})
    lab.step()

    assert lab.loop.reloader.in_force.of("alpha").max_advance == 0
    assert (lab.state("booked"), lab.programs("booked")) == ("running", programs)


def test_a_deadline_for_the_testbed_warns_of_the_bookings_that_it_breaks(server, mock):
    lab = server.start(KEYS)
    lab.alpha.put("booked", cores(1, **tomorrow()))
    lab.stop()

    applied = sledge("apply", lab.file, "--for", "1h", "--dry-run", "--mock-state", mock.folder)

    assert "the booking booked of alpha cannot be kept" in applied.out + applied.err
