"""The web page, in a real browser. Screenshots are left in each test's temporary folder."""

import json
import re
import shutil
import sqlite3
import tarfile
from contextlib import closing
from dataclasses import astuple
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect, sync_playwright

from sledge.control.capacity import free_time
from sledge.control.discovery.rentals import database_of
from sledge.server.storage.usage import Holding, Period
from sledge.server.tenancy.tokens import Tokens
from tests.rigs.labs import identities, node, tasks
from tests.server.rig import LAB, cores
from tests.server.test_api_calendar import BOOKABLE
from tests.server.test_api_outputs import WITH_PRESETS

CHROMIUM = shutil.which("chromium")
ZONE = "America/New_York"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed"),
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, server, tmp_path):
    """A tab that may load nothing from elsewhere, and whose scripts may not fail."""
    page, faults, urls = browser.new_page(timezone_id=ZONE, locale="en-US"), [], []
    page.set_default_timeout(60_000)
    page.on("pageerror", faults.append)
    page.on("request", lambda request: urls.append(request.url))
    yield page
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    page.close()
    assert faults == []
    assert all(url.startswith(f"{server.url}/") and "sledge_" not in url for url in urls)


def sign_in(page, caller):
    page.goto(caller.url)
    page.get_by_label("Token").fill(caller.token)
    page.get_by_role("button", name="Sign in").click()


@pytest.mark.parametrize("width", [1280, 360], ids=["desk", "phone"])
def test_a_tenant_requests_a_slice_and_follows_it(lab, page, mock, width):
    page.set_viewport_size({"width": width, "height": 800})
    sign_in(page, lab.alpha)
    row = page.locator('[data-slice="news"]')

    page.get_by_role("radio", name="transcode").check()
    page.get_by_label("Name", exact=True).fill("news")
    page.get_by_label("Demand in d2").fill("3.5")
    page.get_by_label("input").select_option("clip-alpha")
    page.get_by_label("Duration").fill("2h")
    page.get_by_role("button", name="Request slice").click()

    expect(page.locator("#outcome")).to_have_text("news is admitted: 3.5 cores on edge3.")
    expect(row).to_contain_text("running")
    expect(row).to_contain_text(re.compile(r"(2 h|1 h 5\d min) leftuntil .*\d\d:\d\d E[SD]T"))
    expect(page.locator('[data-cluster="d2"]')).to_contain_text("transcode 1.5 cores")
    expect(page.get_by_text("Book ahead")).to_be_hidden()
    expect(page.locator('[data-node="edge3"]')).to_contain_text("1.5 of 5 cores")
    expect(page.get_by_text("Simulated hardware")).to_be_visible()
    assert [*identities(mock)] == [("edge3", "ffmpeg-news")]
    assert page.locator("html").evaluate("root => root.scrollWidth") == width
    assert page.locator("html").evaluate("root => root.scrollHeight") < 2 * 800
    expect(page.locator("#cpu-key")).to_be_hidden()

    lab.beta.put("dear", cores(3, value=9))
    expect(row).to_contain_text("evicted")
    expect(row).to_contain_text("d2 has 2 cores free and 3.5 are needed")
    expect(page.locator("#outcome")).to_be_empty()
    page.get_by_role("button", name="Explain news").click()
    expect(page.get_by_role("dialog")).to_contain_text("Any value above 9 wins.")
    expect(page.get_by_role("dialog")).to_contain_text("Up to 2 cores in d2 would fit now.")
    expect(page.locator("body")).not_to_contain_text("dear")


def test_a_running_slice_has_a_plot_of_its_throughput_or_else_its_cpu(lab, page):
    lab.alpha.put("video", cores(0.5))
    lab.alpha.put("waiting", cores(9))
    phone = {"subscribers": ["ue-alpha"], "traffic": "download"}
    lab.alpha.put("cell", {"service": "lte", "demand": {"d1": 12}, **phone})
    sign_in(page, lab.alpha)
    video, cell = (page.locator(f'[data-slice="{name}"] .plot') for name in ("video", "cell"))

    expect(video).to_contain_text(re.compile(r"CPU 0\.\d+ coresquota 0\.5 cores"))
    expect(cell).to_contain_text(re.compile(r"downlink [1-9][\d.]* Mbit/s"))
    expect(video.locator("path.first")).to_have_attribute("d", re.compile("^M.*L"))
    expect(page.locator(".plot")).to_have_count(2)

    lab.alpha.put("video", cores(1))
    expect(video).to_contain_text("quota 1 core")
    first, *_, last = re.findall(r",([\d.]+)", video.locator("path.limit").get_attribute("d"))
    assert float(first) > float(last), "the line has risen, and kept its past through the redraw"

    page.set_viewport_size({"width": 360, "height": 800})
    expect(video).to_be_hidden()
    page.get_by_role("button", name="Plot video").click()
    expect(video).to_be_visible()
    assert page.locator("html").evaluate("root => root.scrollWidth") == 360


def test_a_slice_is_changed_and_ended_and_a_refusal_is_shown(lab, page, mock):
    body = {"service": "lte", "demand": {"d1": 12}, "subscribers": ["ue-alpha"]}
    end = lab.alpha.put("cell", body | {"duration": "6975s"})["expires_at"]
    sign_in(page, lab.alpha)
    row = page.locator('[data-slice="cell"]')

    page.get_by_role("button", name="Change cell").click()
    expect(page.get_by_label("Duration")).to_have_value(re.compile(r"^1 h 5\d min$"))
    page.get_by_label("Demand in d1").fill("a lot")
    page.get_by_role("button", name="Change slice").click()
    expect(page.locator("#outcome")).to_contain_text('"a lot" is not an amount')
    page.get_by_label("Demand in d1").fill("60")
    page.get_by_role("button", name="Change slice").click()
    expect(page.locator("#outcome")).to_contain_text("It runs on as before")
    assert lab.alpha.slice("cell")["allocation"] == {"edge1": 12}
    page.get_by_role("button", name="Ask for what fits: 50 RB in d1").click()
    expect(row).to_contain_text("50 RB on edge1")
    cpu = page.locator('[data-node="edge1"] .cpu')
    expect(cpu).to_have_text(re.compile(r"^collateral 0\.\d+idle 0\.\d+$"))
    expect(page.locator("#cpu-key")).to_be_visible()
    changed = lab.alpha.slice("cell")
    assert (changed["request"]["subscribers"], changed["expires_at"]) == (["ue-alpha"], end)

    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="End cell").click()
    expect(page.get_by_text("No slices yet.")).to_be_visible()
    assert identities(mock) == {}

    with Tokens("lab") as tokens:
        tokens.revoke(tokens.owner(lab.alpha.token).id)
    expect(page.get_by_text("That token is not valid")).to_be_visible()


@pytest.mark.parametrize("width", [1280, 360], ids=["desk", "phone"])
def test_a_group_is_asked_for_changed_and_ended(lab, page, mock, width, tmp_path):
    page.set_viewport_size({"width": width, "height": 800})
    sign_in(page, lab.alpha)

    def describe(service, name, demand):
        page.get_by_role("radio", name=service).check()
        page.get_by_label("Name", exact=True).fill(name)
        page.get_by_label("Demand in d1").fill(demand)

    describe("lte", "cell", "12")
    page.locator("#group").fill("demo")
    page.get_by_role("button", name="Add to the group").click()
    describe("transcode", "app", "1")
    page.locator("#beside").select_option("cell")
    expect(page.locator("#members")).to_contain_text("lte · 12 RB in d1")
    assert page.locator("html").evaluate("root => root.scrollWidth") == width
    page.screenshot(path=tmp_path / "draft.png", full_page=True)
    page.get_by_role("button", name="Request group").click()

    expect(page.locator("#outcome")).to_contain_text("app is admitted: 1 core on edge1.")
    expect(page.locator('[data-slice="app"]')).to_contain_text("group demo · beside cell")
    page.get_by_role("button", name="Change cell").click()
    expect(page.locator("#beside")).to_have_value("")
    page.get_by_role("button", name="Change app").click()
    page.get_by_label("Demand in d1").fill("2")
    page.get_by_role("button", name="Change slice").click()
    expect(page.locator('[data-slice="app"]')).to_contain_text("2 cores on edge1")
    asked = lab.alpha.slice("app")["request"]
    assert (asked["group"], asked["beside"]) == ("demo", "cell")

    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="End the group of app").click()
    expect(page.get_by_text("No slices yet.")).to_be_visible()
    assert identities(mock) == {}


def test_usage_the_budget_and_maintenance_are_shown(server, page):
    now, hour = datetime.now(UTC), timedelta(hours=1)
    window = {"from": (now + hour).isoformat(), "to": (now + 3 * hour).isoformat()}
    nodes = {"edge": node(1, maintenance=[window])}
    tenants = {"alpha": {"max_advance": "3d", "budget": {"period": "7d", "transcode": 40}}}
    lab = server.start({"nodes": nodes, "tenants": tenants})
    for days, tenant in enumerate(["alpha", "beta", "alpha"], 1):
        start = (now - 24 * days * hour).timestamp()
        past = Period(
            Holding("old", tenant, "transcode", True, 4, 0), start, start + 3600, None, 7200
        )
        with closing(sqlite3.connect(database_of(lab.mock.state_dir, "lab"))) as database, database:
            database.execute(
                f"INSERT INTO usage VALUES ({','.join('?' * 12)})",
                (*past.holding, *astuple(past)[1:]),
            )
    lab.alpha.put("job", cores(0.01, "d1", duration="2h"))
    sign_in(page, lab.alpha)

    chart = page.locator('[data-usage="transcode"]')
    expect(chart).to_contain_text("8 core-hours granted, 4 used")
    expect(chart).to_contain_text("32 of your 40 core-hours in any")
    expect(chart.get_by_role("listitem")).to_have_count(14)
    expect(page.locator('[data-slice="job"]')).to_contain_text("Its node goes into maintenance at")
    expect(page.locator("#held")).to_contain_text("Maintenance of edge")


def test_an_operator_sees_everything_placed_by_position_and_names_stay_text(server, page):
    markup = '<img src="x" id="injected">'
    nodes = {
        "west": node(1, cluster=markup, position=[0, 0]),
        "north-east": node(2, position=[10, 5]),
        "unplaced": node(3),
    }
    lab = server.start(LAB | {"nodes": nodes})
    lab.caller(markup).put("theirs", cores(1, markup))
    lab.edit(version=2)

    sign_in(page, lab.operator)

    expect(page.locator('[data-slice="theirs"]')).to_contain_text(markup)
    expect(page.get_by_role("heading", name=markup)).to_be_visible()
    expect(page.locator("#injected")).to_have_count(0)
    expect(page.locator('[data-node="unplaced"]')).to_contain_text("server3.example")
    expect(page.locator("#alerts")).to_contain_text("reads version 1 only")
    west, east = (page.locator(f'[data-marker="{name}"]').bounding_box() for name in [*nodes][:2])
    assert west["x"] < east["x"]
    assert west["y"] > east["y"]


@pytest.mark.parametrize("width", [1280, 360], ids=["desk", "phone"])
def test_free_time_is_picked_by_keyboard_and_a_refusal_offers_the_earliest(
    server, page, width, monkeypatch
):
    monkeypatch.setattr(free_time, "MOST_PERIODS", 2)  # so the week comes in several answers
    noon = datetime.now(ZoneInfo(ZONE)).replace(hour=12, minute=0, second=0, microsecond=0)
    noon += timedelta(days=2)
    freed = noon + timedelta(hours=1, seconds=20, microseconds=456)
    lab = server.start(BOOKABLE)
    lab.beta.put("secret", cores(3, start=noon.isoformat(), end=freed.isoformat()))
    lab.alpha.put("filler", cores(2))
    page.set_viewport_size({"width": width, "height": 800})
    sign_in(page, lab.alpha)

    def cell(hour):
        return page.get_by_role("gridcell", name=re.compile(f"^{noon:%A}.* {hour}:00 E[SD]T"))

    if width == 360:
        page.get_by_role("heading", name="Calendar").click()
    page.get_by_label("Free time for").select_option("transcode")
    page.get_by_label("In cluster").select_option("d2")
    for hour, free in [(11, "5"), (12, "2"), (13, "2"), (14, "5")]:
        expect(cell(hour)).to_have_text(free)
    cell(10).click()
    for key in ["ArrowUp", "ArrowRight", "ArrowLeft", "Enter", *["ArrowDown"] * 3, "Enter"]:
        page.keyboard.press(key)
    expect(page.locator("#picked")).to_contain_text(re.compile("09:00 to 13:00 E.T: 2 cores free"))
    for key in ["Tab", "Enter", *"run"]:
        page.keyboard.press(key)
    expect(page.locator("#demand")).to_contain_text("2 cores free")
    page.get_by_label("Demand in d2").fill("4")
    page.keyboard.press("Enter")
    expect(page.locator("#outcome")).to_contain_text("d2 has 2 cores free and 4 are needed")
    page.get_by_role("button", name=re.compile("Book it from .* 13:00 E.T")).click()

    expect(page.locator("#outcome")).to_contain_text("run is booked")
    booked = lab.alpha.slice("run")
    start, end = (datetime.fromisoformat(booked[key]) for key in ("starts_at", "expires_at"))
    assert (start, round((end - start).total_seconds())) == (freed, 4 * 3600)
    expect(page.locator('[data-slice="run"]')).to_contain_text(re.compile(r"starts in [12] d"))
    expect(page.locator('[data-slice="filler"]')).to_contain_text("A booking takes its room in")
    expect(cell(14)).to_have_accessible_name(re.compile("1 core free, you hold some"))
    expect(page.locator("#held li")).to_have_count(2)
    expect(page.locator("body")).not_to_contain_text("secret")
    assert page.locator("html").evaluate("root => root.scrollWidth") == width


def test_an_operator_who_may_rent_nothing_has_the_calendar_and_results(server, page):
    tenants = {"alpha": {"priority": -1}, "*": {"services": []}}
    lab = server.start(LAB | {"tenants": tenants, "nodes": {"edge1": node(1, position=[0, 0])}})
    lab.caller("alpha", label="Bo").put("job", cores(1, "d1"))

    sign_in(page, lab.operator)

    expect(page.get_by_role("button", name="Results of job")).to_be_visible()
    page.get_by_label("Free time for").select_option("transcode")
    expect(page.get_by_role("gridcell").last).to_have_text("5")
    expect(page.locator("#activity")).to_contain_text("by alpha (Bo)")
    expect(page.locator("#slices")).not_to_contain_text("priority")
    expect(page.locator("#map")).to_be_empty()


def test_a_time_that_a_clock_change_skips_or_repeats_is_not_sent(server, page):
    sign_in(page, server.start(BOOKABLE).alpha)
    page.get_by_label("Book ahead").check()
    start = page.locator("#start")

    for typed, complaint in [
        ("2037-03-08T02:30", "skips"),
        ("2037-11-01T01:30", "repeats"),
        ("2037-11-01T02:30", None),
    ]:
        start.fill(typed)
        message = start.evaluate("field => field.validationMessage")
        assert complaint in message if complaint else not message


def test_a_container_is_requested_and_its_logs_and_results_are_read(server, page):
    tenants = {"alpha": {"services": ["container"], "presets": ["detector"]}}
    lab = server.start(WITH_PRESETS | {"tenants": tenants})
    sign_in(page, lab.alpha)

    def downloaded(button):
        with page.expect_download() as download:
            page.get_by_role("button", name=button).click()
        with tarfile.open(download.value.path()) as archive:
            return download.value.suggested_filename, archive.getnames()

    expect(page.locator("#services")).to_have_text("container")
    expect(page.get_by_label("preset")).to_have_value("detector")
    page.get_by_label("Name", exact=True).fill("ml")
    page.get_by_label("Demand in d2").fill("1")
    page.get_by_role("button", name="Request slice").click()
    page.get_by_role("button", name="Logs of ml").click()
    expect(page.get_by_role("dialog")).to_contain_text("the mock runs no image")
    page.keyboard.press("Escape")
    results = "ml.tar", ["edge3", "edge3/simulated.txt"]
    assert downloaded("Results of ml") == results

    lab.alpha.delete("ml")
    page.get_by_text("Results of a slice that has ended").click()
    page.get_by_label("Slice that has ended").fill("ml")
    assert downloaded("Download") == results
    [run] = (each["id"] for each in lab.alpha.get("runs?slice=ml")["runs"])
    page.get_by_role("button", name="List runs").click()
    page.get_by_role("button", name=f"Log run {run}").click()
    expect(page.get_by_role("dialog")).to_contain_text(f"run {run} on edge3")
    expect(page.get_by_role("dialog")).to_contain_text("the mock runs no image")
    page.keyboard.press("Escape")
    page.get_by_role("button", name="List runs").click()
    assert downloaded(f"Download run {run}") == results
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#download")).to_have_text("The results of ml are deleted.")
    lab.alpha.call("GET", "slices/ml/results", 404)


def test_what_the_page_does_not_know_is_shown_as_text_and_time_runs_down(lab, page):
    markup = '<img src="x" id="injected">'
    end = datetime.now(UTC) + timedelta(hours=3)
    status = lab.alpha.put("job", cores(1, end=end.isoformat()))
    status |= {"state": "hibernating", "later": {"field": markup}}
    event = {"id": 1, "at": end.isoformat(), "event": "teleported", "slice": status}
    for path, answer in {
        "slices": {"slices": {"job": status}},
        "events?limit=10": {"events": [event]},
        "slices/job/logs": {"logs": [{"node": "n", "unit": "u", "text": markup}]},
    }.items():
        body = json.dumps(answer)
        url = re.compile(f"/api/v1/{re.escape(path)}$")
        page.route(url, lambda route, _, body=body: route.fulfill(body=body))
    page.clock.set_fixed_time(end - timedelta(minutes=90))
    sign_in(page, lab.alpha)
    row, logs = page.locator('[data-slice="job"]'), page.get_by_role("button", name="Logs of job")

    expect(row).to_contain_text(re.compile("hibernating.*1 h 30 min left.*later .*injected"))
    expect(page.locator("#activity")).to_contain_text("teleported")
    logs.focus()
    page.clock.set_fixed_time(end - timedelta(minutes=5))
    expect(row).to_contain_text("5 min left")
    expect(logs).to_be_focused()
    logs.click()
    expect(page.get_by_role("dialog")).to_contain_text(markup)
    expect(page.locator("#injected")).to_have_count(0)


def test_a_tenant_brings_its_own_image_and_changes_it(server, page, mock):
    presets = {"presets": {"web": {"image": "lab/web"}}}
    alpha = {"services": "container", "images": "own/*", "presets": "web"}
    lab = server.start(LAB | {"container": presets, "tenants": {"alpha": alpha}})
    sign_in(page, lab.alpha)

    def field(name):
        return page.locator(f'#keys [name="{name}"]')

    page.get_by_label("Name", exact=True).fill("mine")
    page.get_by_label("Demand in d2").fill("1")
    expect(field("command")).to_be_hidden()
    field("image").fill("own/app:1")
    expect(field("preset")).to_be_hidden()
    typed = {
        "command": "say 'a b'",
        "env": "SEED=7\nNOTE=x=y z",
        "ports": "80 81",
        "memory": "1 GB",
    }
    for name, text in typed.items():
        field(name).fill(text)
    page.get_by_role("button", name="Request slice").click()

    expect(page.locator("#outcome")).to_contain_text("mine is admitted")
    [(_, unit, task)] = tasks(mock)
    assert (unit.image, task.command, task.memory) == ("own/app:1", ["say", "a b"], 10**9)
    assert (task.env, [*task.ports]) == (["SEED=7", "NOTE=x=y z"], ["80/tcp", "81/tcp"])

    request = {"command": ["say", "it's\ntwo lines"], "env": {"TEXT": "a\nb"}, "image": "own/app:1"}
    lab.alpha.put("mine", {"service": "container", "demand": {"d2": 1}, **request})
    page.reload()
    page.get_by_role("button", name="Change mine").click()
    field("command").fill(f"{field('command').input_value()} more")
    page.get_by_role("button", name="Change slice").click()

    expect(page.locator("#outcome")).to_contain_text("mine is admitted")
    [(_, _, task)] = tasks(mock)
    assert (task.command, task.env) == ([*request["command"], "more"], ["TEXT=a\nb"])
