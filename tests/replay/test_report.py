import csv
import re
import shutil
from html.parser import HTMLParser
from urllib.parse import parse_qsl

import pytest

from sledge import InputError, MockLab, SledgeError
from sledge.replay import load_scenario, read_run, replay, write_report
from sledge.replay.recording.run_folder import rates
from tests.replay.scenarios import job, submit, write_lab, write_scenario
from tests.rigs.labs import asking, node

TITLE = "<b>Q&A</b> $x^$ 実験"
TENANT = '=HYPERLINK("a","b"), <i>Équipe</i>'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_lab(folder, nodes={"edge1": node(1, storage="10 GB"), "edge2": node(2)})
    cache = asking("cache", "1 GB", origin="http://media.example")
    events = [submit(0, tc1=job(6, tenant=TENANT), cc1=cache), {"at": 20, "fail": "edge2"}]
    scenario = load_scenario(write_scenario(folder, events, title=TITLE))
    with MockLab() as mock:
        return replay(scenario, folder / "run", mock)


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run.folder, tmp_path / "copy")


def test_the_page_refers_to_nothing_outside_itself(run):
    text = (run.folder / "report.html").read_text()
    page = Page(text)
    assert "svg" in page.tags
    assert not {"script", "link", "img", "iframe"} & page.tags
    assert {link[0] for link in [*page.links, *re.findall(r"url\((.*?)\)", text)]} == {"#"}


@pytest.mark.slow
def test_the_page_says_why_a_slice_was_evicted_and_plots_only_what_ran(run):
    assert "is evicted: d1 has 5 cores free" in Page((run.folder / "report.html").read_text()).text
    plots = {plot.stem for plot in (run.folder / "plots").iterdir()}
    assert plots == {"admission", "cpu", "transcoding", "cache"}
    assert "out of service" in (run.folder / "plots/admission.svg").read_text()


@pytest.mark.slow
def test_users_text_stays_text_in_the_page(run):
    page = Page((run.folder / "report.html").read_text())
    assert TITLE in page.text
    assert TENANT in page.text
    assert not {"b", "i"} & page.tags


def test_users_text_stays_text_in_the_samples(run):
    with (run.folder / "samples.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert TENANT in {dict(parse_qsl(row["labels"])).get("tenant") for row in rows}
    assert not [cell for row in rows for cell in row.values() if cell.startswith(tuple("=+-@"))]


def test_a_run_that_failed_at_its_first_event_still_has_a_report(tmp_path, mock):
    mock.fail("start", output="<no space left>")
    scenario = load_scenario(write_scenario(tmp_path, [submit(0, tc1=job(1))]))
    with pytest.raises(SledgeError):
        replay(scenario, tmp_path / "run", mock)
    text = Page((tmp_path / "run/report.html").read_text()).text
    assert "did not complete (failed)" in text
    assert "<no space left>" in text


@pytest.mark.slow
def test_a_run_killed_in_the_middle_of_a_line_can_still_be_reported(copy):
    samples = (copy / "samples.csv").read_text()
    (copy / "samples.csv").write_text(samples[: samples.index("\n10,") + 9])
    (copy / "report.html").unlink()
    assert "tc1: cores" in write_report(read_run(copy)).read_text()


@pytest.mark.parametrize(
    ("name", "old", "new", "complaint"),
    [
        ("run.json", '"version": 1', '"version": 2', "from a newer sledge-ctl"),
        ("timeline.json", "]\n", "", "timeline.json is damaged"),
        ("samples.csv", ",", ";", "samples.csv:1: is not as replay wrote it"),
        ("samples.csv", "\n0,sledge_solves_total", "\nzero,sledge_solves_total", "samples.csv:3:"),
    ],
)
def test_a_damaged_folder_is_refused_by_name(copy, name, old, new, complaint):
    (copy / name).write_text((copy / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=complaint):
        write_report(read_run(copy))


def test_a_rate_is_smoothed_but_never_across_a_restart_or_an_event():
    counter = dict(enumerate([0, 12, 37, 75, 0, 10, 20, 120, 220]))
    assert rates(counter, [*counter], [6]) == {1: 12, 2: 18.5, 3: 25, 5: 10, 6: 10, 7: 100, 8: 100}
