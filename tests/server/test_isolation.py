"""A fault in one node, engine, unit or request leaves the rest running, and decisions going on."""

from dataclasses import replace

import pytest

from sledge.errors import HostError, LockedError
from sledge.hosts import Finding, Host
from sledge.server.reconcile.slice_status import with_health
from sledge.server.tenancy.requests import ConflictError
from sledge.services import SERVICES
from tests.rigs.labs import asking, assert_safe, identities, node
from tests.server.rig import LAB, cores
from tests.server.stepped import GRACE, RECHECK, owner

EDGE1, EDGE2, EDGE3 = (each["host"] for each in LAB["nodes"].values())
CACHE = asking("cache", "1 GB", origin="cdn-alpha")
LINK = asking("wifi", 1, "d2", client="viewer-alpha")
BOTH = {"service": "transcode", "demand": {"d1": 1, "d2": 1}}


@pytest.fixture
def lab(stepped):
    return stepped.start()


def test_a_slice_whose_program_is_missing_is_down_and_says_where(lab):
    lab.put("films", CACHE)
    view, running = lab.loop.view, lab.loop.reloader.in_force.testbed
    report = view.reports[site := view.survey.current["edge1"]]
    grant = tuple(each for each in report.units if each.unit.name == "storage-films")
    without_proxy = replace(view, reports={site: replace(report, units=grant)})

    films = with_health(lab.loop.store.statuses, running, without_proxy)["films"]
    assert films.state == "down"
    assert films.reason == "it has stopped working on edge1, and waits to be restarted"
    assert films.detail == "edge1 cache-films: It is missing from its host."


def test_a_silent_node_delays_only_its_own_slices(lab, mock):
    lab.put("both", BOTH)
    lab.put("doomed", cores(1))
    lab.put("cell", asking("lte", 24))
    lab.put("leaving", cores(1, "d1"))
    both, cell = lab.programs("both"), lab.programs("cell")

    mock.disconnect(EDGE3)
    mock.crash("edge1", "enb*")
    lab.step()

    assert lab.programs("cell").keys() == cell.keys()
    assert lab.story("cell") == ["admitted", "restarted"]
    assert lab.delete("leaving").state == "withdrawn"
    assert lab.put("new", cores(1, "d1")).state == "running"
    assert lab.put("greedy", cores(9.5, "d1", value=99)).state == "rejected"
    waiting = [lab.put("there", cores(1)), lab.delete("doomed")]
    waiting.append(lab.put("both", BOTH | {"demand": {"d1": 2, "d2": 2}}))
    assert [each.state for each in waiting] == ["pending"] * 3
    assert [each.admitted for each in waiting] == [False, True, True]
    assert all(each.reason.endswith("edge3 does not answer") for each in waiting)
    lab.delete("greedy")
    lab.step(GRACE - 2)
    assert (lab.programs("both"), lab.status().status) == (both, "degraded")

    lab.mend()
    assert lab.story("doomed") == ["admitted", "unknown", "withdrawn"]
    assert lab.slices()["both"].allocation["edge3"] == 2
    assert (lab.programs("both"), lab.state("there")) == (both, "running")
    assert lab.status().status == "ok"


def test_a_node_that_falls_silent_just_after_a_start_keeps_that_slice(lab, mock):
    lab.put("both", BOTH)
    before = identities(mock)
    mock.disconnect(EDGE3)

    assert lab.put("new", cores(1, "d1")).state == "running"

    assert lab.state("both") == "unknown"
    assert before.items() <= identities(mock).items()


@pytest.mark.parametrize("silent", [EDGE3, "far1.example"])
@pytest.mark.parametrize("restart", [False, True])
def test_a_link_keeps_both_ends_and_its_channel_while_one_is_silent(stepped, mock, silent, restart):
    lab = stepped.start(wifi=LAB["wifi"] | {"channels": [6]})
    lab.put("link", LINK)
    before = identities(mock)

    mock.disconnect(silent)
    if restart:
        lab.start()
    lab.step()

    assert not lab.put("rival", asking("wifi", 1, client="viewer-beta", value=9), "beta").admitted
    assert lab.put("job", cores(1, "d1")).state == "running"
    assert lab.slices()["link"].admitted
    assert before.items() <= identities(mock).items()
    assert_safe(mock)


def test_an_edit_that_needs_a_silent_node_waits_for_it(stepped, mock):
    lab = stepped.start(slices={"both": BOTH})
    mock.disconnect(EDGE3)
    lab.edit(slices={"both": BOTH, "added": cores(1, "d1")})
    assert lab.state("added") == "running"

    lab.edit(nodes={"edge3": LAB["nodes"]["edge3"]}, slices={"both": cores(1)})
    assert "waits" in lab.status().file_error

    lab.mend()
    assert {name: each.allocation for name, each in lab.slices().items()} == {"both": {"edge3": 1}}
    assert lab.status().status == "ok"


def test_a_node_that_returns_after_its_grace_keeps_its_units(lab, mock):
    lab.put("cell", asking("lte", 24))
    lab.put("job", cores(4, "d1", preemptible=False))
    before = identities(mock)

    for host in (EDGE1, EDGE2):
        mock.disconnect(host)
    lab.step()
    lab.step(GRACE)
    assert (lab.state("cell"), lab.state("job")) == ("evicted", "evicted")
    lab.mend()

    assert (lab.state("cell"), lab.state("job")) == ("running", "running")
    assert identities(mock) == before


def test_a_cache_keeps_its_content_through_a_long_reboot(stepped, mock):
    lab = stepped.start(nodes={"edge1": LAB["nodes"]["edge1"]})
    lab.put("films", CACHE)
    [folder] = mock.folder.glob("**/cache/*films*")
    (folder / "segment").write_text("kept")

    mock.disconnect(EDGE1)
    mock.reboot(EDGE1)
    lab.step()
    lab.step(GRACE)
    assert lab.state("films") == "evicted"
    lab.mend()

    assert lab.state("films") == "running"
    assert (folder / "segment").read_text() == "kept"


def test_health_is_degraded_until_the_slices_of_a_rebooted_node_are_back(lab, mock, monkeypatch):
    lab.put("cell", asking("lte", 24))
    mock.disconnect(EDGE1)
    mock.reboot(EDGE1)
    lab.step()
    lab.step(GRACE)
    while_starting, start = set(), Host.start

    def slow_start(host, unit):
        while_starting.add(lab.status().status)
        start(host, unit)

    monkeypatch.setattr(Host, "start", slow_start)
    lab.mend()
    assert (while_starting, lab.status().status) == ({"degraded"}, "ok")

    mock.fail("ready", times=None)
    mock.reboot(EDGE1)
    lab.step(GRACE)
    lab.step()
    assert (lab.state("cell"), lab.status().status) == ("failed", "degraded")


def test_a_dead_docker_takes_only_that_nodes_containers_out_of_service(lab, mock, caplog):
    lab.put("job", cores(1))
    lab.put("link", LINK)
    lab.put("cell", asking("lte", 24))
    link = lab.programs("link")

    mock.lack(EDGE3, "Docker")
    mock.crash("edge1", "enb*")
    lab.step()

    assert lab.put("other", cores(1, "d1")).state == "running"
    assert lab.story("cell") == ["admitted", "restarted"]
    assert (lab.state("link"), lab.programs("link")) == ("running", link)
    assert lab.state("job") == "unknown"
    mock.crash("edge3", "wifi*")
    lab.step()
    assert lab.story("link") == ["admitted", "restarted"]
    lab.step(GRACE)
    assert (lab.state("job"), lab.state("link")) == ("evicted", "running")
    assert "server3" not in lab.requests.slice(owner("alpha"), "job").model_dump_json()
    assert (lab.status().status, [*lab.status().machines]) == ("degraded", ["edge3"])
    assert caplog.text.count("no container is placed") == 1
    lab.mend()
    assert (lab.state("job"), lab.status().status) == ("running", "ok")


def test_a_node_that_answers_samples_and_refuses_surveys_is_given_up(lab, monkeypatch):
    [home] = lab.put("job", cores(1, "d1")).allocation
    observe = Host.observe

    def refusing(host, **options):
        if host.site.node == home and not options.get("sample"):
            raise HostError("its folder belongs to someone else")
        return observe(host, **options)

    monkeypatch.setattr(Host, "observe", refusing)
    lab.step(RECHECK)
    assert lab.put("other", cores(1)).state == "running"
    assert lab.status().machines == {home: "its folder belongs to someone else"}
    for _ in range(5):
        lab.step(GRACE / 4)

    assert lab.story("job") == ["admitted", "unknown", "moved"]


def test_a_node_with_an_untrusted_folder_is_left_alone_and_the_rest_goes_on(lab, mock):
    lab.put("link", LINK)
    before = identities(mock)
    [folder] = mock.folder.glob("edge3/lab@*")
    folder.chmod(0o777)

    assert lab.put("job", cores(1, "d1")).state == "running"

    assert (lab.state("link"), [*lab.status().machines]) == ("unknown", ["edge3"])
    assert before.items() <= identities(mock).items()
    folder.chmod(0o700)
    lab.step(5)
    assert (lab.state("link"), lab.status().status) == ("running", "ok")


def test_a_slice_that_cannot_start_on_one_node_starts_on_another(lab, mock):
    [first] = lab.put("job", cores(1, "d1")).allocation
    lab.delete("job")
    mock.fail("start", node=first, times=None)

    job = lab.put("job", cores(1, "d1"))

    assert job.state == "running"
    assert first not in job.allocation


def test_each_try_takes_a_node_on_which_the_slice_has_not_failed(stepped, mock):
    lab = stepped.start(nodes={f"n{n}": node(n) for n in range(1, 5)})
    mock.fail("start", times=3)
    assert lab.put("job", cores(1, "d1")).state == "failed"
    lab.step(4)

    [good] = lab.slices()["job"].allocation
    errors = [error for each in lab.loop.store.decisions(9) for error in each.errors]
    assert len({good, *(error[:2] for error in errors)}) == 4


def test_a_unit_that_cannot_be_stopped_holds_up_only_its_own_slice(lab, mock):
    lab.put("stuck", cores(3))
    lab.put("other", cores(1))
    mock.fail("stop", unit="*stuck", output="the engine is stuck", times=None)

    stuck = lab.delete("stuck")
    assert (stuck.state, stuck.admitted) == ("pending", True)
    assert "engine" not in stuck.model_dump_json()
    assert lab.delete("other").state == "withdrawn"
    assert lab.put("small", cores(2)).state == "running"
    assert lab.put("large", cores(3, value=9)).state == "rejected"
    lab.step(60)
    assert_safe(mock)
    assert lab.status().status == "degraded"
    assert "the engine is stuck" in lab.status().unstoppable["edge3 ffmpeg-stuck"]

    mock.mend()
    lab.step(60)
    assert lab.story("stuck") == ["admitted", "withdrawn"]
    assert (lab.state("large"), lab.status().status) == ("running", "ok")


def test_a_stray_unit_that_cannot_be_stopped_holds_up_only_its_own_node(stepped, mock):
    lab = stepped.start(slices={"stray": cores(1), "kept": cores(1)})
    before = identities(mock)
    mock.fail("stop", unit="*stray", times=None)

    lab.start(slices={"kept": cores(1)})
    lab.step(2 * GRACE)

    assert lab.put("job", cores(1, "d1")).state == "running"
    assert (lab.state("kept"), lab.status().status) == ("running", "degraded")
    assert before.items() <= identities(mock).items()
    mock.mend()
    lab.step(60)
    assert lab.programs("stray") == {}


def test_a_stuck_slice_that_no_longer_fits_holds_up_only_its_own_node(stepped, mock):
    lab = stepped.start()
    lab.put("stuck", cores(5))
    mock.fail("stop", unit="*stuck", times=None)

    lab.start(nodes=LAB["nodes"] | {"edge3": node(3, cluster="d2", cores=3)})

    assert lab.put("job", cores(1, "d1")).state == "running"
    assert lab.put("there", cores(1)).state == "pending"
    mock.mend()
    lab.step(60)
    assert (lab.state("stuck"), lab.state("there")) == ("evicted", "running")


def test_a_request_that_makes_a_service_raise_fails_alone(lab, mock, monkeypatch):
    transcode = SERVICES["transcode"]
    units = transcode.units

    def buggy(situation, grants):
        if any(situation.testbed.slices[name].value == 13 for name in grants):
            raise KeyError("/a/private/path")
        return units(situation, grants)

    monkeypatch.setattr(transcode, "units", buggy)
    lab.put("job", cores(1))
    before = identities(mock)

    for name in ("a", "z"):
        lab.requests.put(owner("beta"), name, cores(1))
    poison = lab.put("poison", cores(1, value=13))
    with pytest.raises(ConflictError, match="runs on as before"):
        lab.put("job", cores(1, value=13))

    assert poison.state == "failed"
    assert "private" not in poison.model_dump_json()
    assert "private" in lab.slices()["poison"].detail
    assert [lab.state(name) for name in ("a", "job", "z")] == ["running"] * 3
    assert before.items() <= identities(mock).items()


def test_a_crash_shows_while_decisions_are_stalled(lab, mock, monkeypatch):
    lab.put("cell", asking("lte", 24))

    def locked(*_):
        raise LockedError("someone else has the lock")

    monkeypatch.setattr(lab.loop.controller, "survey", locked)
    with pytest.raises(LockedError):
        lab.step(RECHECK)
    assert lab.put("job", cores(1)).state == "pending"
    mock.crash("edge1", "enb*")
    lab.step()

    assert (lab.state("cell"), lab.status().status) == ("down", "stalled")


def test_the_loops_own_changes_set_off_no_further_decision(lab, mock):
    lab.put("cell", asking("lte", 24))
    lab.put("job", cores(1))
    lab.put("job", cores(2))
    mock.crash("edge3")
    lab.step()

    plan = lab.loop.plan
    for _ in range(5):
        lab.step(5)
    assert lab.loop.plan is plan


def test_a_finding_about_a_slice_reaches_its_tenant_and_no_other(lab, monkeypatch):
    lab.put("mine", asking("lte", 12))
    lab.put("theirs", asking("lte", 12), "beta")
    general = Finding("server1.example is late")
    found = [general, replace(general, message="ue-alpha has no service", slice="mine")]
    monkeypatch.setattr(SERVICES["lte"], "findings", lambda *_: found)
    lab.step()

    assert lab.requests.slice(owner("alpha"), "mine").findings == ["ue-alpha has no service"]
    assert lab.requests.slice(owner("beta"), "theirs").findings is None
    found.remove(general)
    both = lab.loop.sampler.snapshot().testbed
    assert lab.loop.controller.status(both).states == {"mine": "degraded", "theirs": "running"}
    found.clear()
    lab.step()
    assert lab.slices()["mine"].findings is None
