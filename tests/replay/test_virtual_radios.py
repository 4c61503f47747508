"""What reports and `calibrate` make of a run with virtual radios."""

import json
import shutil

import pytest

from sledge import MockLab
from sledge.replay import calibrate, load_scenario, read_run, replay, write_comparison, write_report
from tests.replay.scenarios import job, submit, write_lab, write_scenario
from tests.rigs.labs import asking, node

pytestmark = pytest.mark.slow

NOTICE = "Virtual radios: desk/link, viewer."


def play(folder, slices, **lab):
    write_lab(folder, **lab)
    scenario = write_scenario(folder, [submit(0, **slices)], duration=20, sample_every=1)
    with MockLab() as mock:
        return replay(load_scenario(scenario), folder / folder.name, mock, report=False)


@pytest.fixture(scope="module")
def virtual(tmp_path_factory):
    """A video across a virtual link, on a node that has a USRP too."""
    desk = node(1, "x310", collateral={"wifi": {"idle_cores": 0.4, "cores": 0}})
    desk["radios"].append({"model": "virtual", "address": "link", "roles": ["wifi"]})
    clients = {"viewer": {"host": desk["host"], "radio": {"model": "virtual"}}}
    folder, slices = tmp_path_factory.mktemp("virtual"), {"tv": asking("wifi", 1, video=True)}
    return play(folder, slices, nodes={"desk": desk}, wifi={"clients": clients})


def top(page):
    """What a page says before its first plot or table."""
    return page.read_text().partition("<figure")[0].partition("<table")[0]


def as_real(run, folder, **fields):
    """A copy of a run on the mock, as real hosts would have left it."""
    path = shutil.copytree(run.folder, folder / "copy") / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"simulated": False} | fields))
    return path.parent


def test_the_top_of_the_report_and_each_plot_say_that_radios_were_virtual(virtual, tmp_path):
    folder = as_real(virtual, tmp_path)
    assert NOTICE in top(write_report(read_run(folder)))
    marked = {p.stem for p in folder.glob("plots/*") if "virtual radios, not" in p.read_text()}
    assert marked == {"admission", "video", "cpu"}


def test_an_earlier_releases_run_has_them_in_its_testbed_file(virtual, tmp_path):
    folder = as_real(virtual, tmp_path, virtual_radios=None)
    assert read_run(folder).manifest.virtual_radios == ("desk/link", "viewer")
    (folder / "inputs/testbed.yaml").unlink()
    assert "were virtual was not recorded" in top(write_report(read_run(folder)))


def test_a_comparison_says_it_of_each_run(virtual, tmp_path_factory):
    folder = tmp_path_factory.mktemp("usrps")
    said = top(write_comparison([virtual, play(folder, {"tc1": job(1)})], folder))
    assert f"Virtual radios in {virtual.folder.name}: desk/link, viewer." in said
    assert f"No radio was virtual in {folder.name}." in said


def test_a_virtual_clients_cpu_counts_on_its_node_and_in_the_calibration(virtual):
    used, counter = "sledge_node_service_cpu_used_cores", "sledge_unit_cpu_seconds_total"
    recorded = virtual.samples({used, counter})
    burnt = {end: recorded.total(counter, node=end) for end in ("desk", "viewer")}
    cores = {end: (seconds[20] - seconds[10]) / 10 for end, seconds in burnt.items()}
    assert cores["viewer"] > cores["desk"] > 0

    both = pytest.approx(sum(cores.values()), rel=0.02)
    assert recorded.total(used, node="desk", service="wifi")[15] == both
    assert not recorded.select(used, node="viewer")
    [estimate] = calibrate(virtual, margin=0).estimates
    assert estimate.collateral["idle_cores"] == both
