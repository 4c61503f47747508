"""The web page, in a real browser. Screenshots are left in each test's temporary folder."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from sledge.server.tenancy.tokens import Tokens
from tests.rigs.labs import identities, node
from tests.server.rig import LAB, cores

CHROMIUM = shutil.which("chromium")

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not installed")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, server, tmp_path):
    """A tab that may load nothing from elsewhere, and whose scripts may not fail."""
    page, faults, urls = browser.new_page(), [], []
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

    page.get_by_label("transcode").check()
    page.get_by_label("Name").fill("news")
    page.get_by_label("Demand in d2").fill("3.5")
    page.get_by_label("input").select_option("clip-alpha")
    page.get_by_label("Duration").fill("2h")
    page.get_by_role("button", name="Request slice").click()

    expect(page.locator("#outcome")).to_have_text("news is admitted: 3.5 cores on edge3.")
    expect(row).to_contain_text("running")
    expect(page.locator('[data-node="edge3"]')).to_contain_text("1.5 of 5 cores")
    expect(page.get_by_text("Simulated hardware")).to_be_visible()
    assert [*identities(mock)] == [("edge3", "ffmpeg-news")]
    assert page.locator("html").evaluate("root => root.scrollWidth") == width

    lab.beta.put("dear", cores(3, value=9))
    expect(row).to_contain_text("evicted")
    expect(row).to_contain_text("d2 has 2 cores free and 3.5 are needed")
    expect(page.locator("#outcome")).to_be_empty()
    expect(page.locator("body")).not_to_contain_text("dear")


def test_a_slice_is_changed_and_ended_and_a_refusal_is_shown(lab, page, mock):
    body = {"service": "lte", "demand": {"d1": 12}, "subscribers": ["ue-alpha"]}
    lab.alpha.put("cell", body)
    sign_in(page, lab.alpha)
    row = page.locator('[data-slice="cell"]')

    page.get_by_role("button", name="Change cell").click()
    page.get_by_label("Demand in d1").fill("a lot")
    page.get_by_role("button", name="Change slice").click()
    expect(page.locator("#outcome")).to_contain_text('"a lot" is not an amount')
    page.get_by_label("Demand in d1").fill("24")
    page.get_by_role("button", name="Change slice").click()
    expect(row).to_contain_text("24 RB on edge1")
    assert lab.alpha.slice("cell")["request"]["subscribers"] == ["ue-alpha"]

    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="End cell").click()
    expect(page.get_by_text("No slices yet.")).to_be_visible()
    assert identities(mock) == {}

    with Tokens("lab") as tokens:
        tokens.revoke(tokens.owner(lab.alpha.token).id)
    expect(page.get_by_text("That token is not valid")).to_be_visible()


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
