"""The report fits a phone's screen, in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from sledge.replay import load_scenario, replay
from tests.replay.scenarios import job, submit, write_lab, write_scenario

CHROMIUM = shutil.which("chromium")


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs chromium")
def test_the_page_is_no_wider_than_the_screen(tmp_path, mock):
    write_lab(tmp_path)
    events = [submit(0, **{"s" * 63: job(1, tenant="t" * 63)})]
    scenario = load_scenario(write_scenario(tmp_path, events, title="T" * 60))
    run = replay(scenario, tmp_path / "run", mock)

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page()
        page.goto((run.folder / "report.html").as_uri())
        for width in (320, 375, 700, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
