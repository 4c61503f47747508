import threading
import time
from datetime import UTC, datetime

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from sledge import Controller, HostError, Policy, with_slices
from sledge.services import SERVICES
from sledge.services.lte import costs
from sledge.telemetry import Sampler, registry_of
from sledge.testbed.fields import GIPS_PER_CORE
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, lab, node
from tests.rigs.waiting import eventually

IDLE, PER_BLOCK = costs.IDLE_CORES, costs.GIPS_PER_BLOCK / GIPS_PER_CORE
SLICES = {
    "ls1": asking("lte", 24),
    "vs1": asking("wifi", 1, "d2", client="viewer1", video=True),
    "tc1": asking("transcode", 2, "d2"),
    "tc9": asking("transcode", 9, "d1"),
}


class Watch:
    """A lab on a mock whose time the test moves, seen as Prometheus would see it."""

    def __init__(self, folder, mock, control):
        nodes = {
            "enb": node(1, "x310", storage="10 GB", collateral={"lte": {"cores": 0.05}}),
            "ap": node(2, "n210", cluster="d2"),
        }
        self.testbed = lab(folder / "lab.yaml", nodes, SLICES)
        self.now = time.time()
        mock.clock = lambda: self.now
        self.sampler = Sampler(control, lambda: self.testbed)

    def scrape(self, after=10):
        self.now += after
        self.sampler.refresh()
        text = generate_latest(registry_of(self.sampler.snapshot)).decode()
        self.samples = [
            s for family in text_string_to_metric_families(text) for s in family.samples
        ]

    def by(self, label, name, **labels):
        return {
            each.labels.get(label): each.value
            for each in self.samples
            if each.name == f"sledge_{name}" and labels.items() <= each.labels.items()
        }

    def one(self, name, **labels):
        [value] = self.by("", name, **labels).values()
        return value


@pytest.fixture
def watch(tmp_path, mock, control):
    watch = Watch(tmp_path, mock, control)
    control.apply(watch.testbed)
    watch.scrape()
    return watch


def test_a_node_shows_what_it_has_what_is_planned_and_what_is_used(watch):
    watch.scrape()
    assert watch.one("node_cpu_capacity_cores", node="enb") == 5
    assert watch.one("node_cpu_planned_cores", node="enb") == pytest.approx(IDLE + 24 * 0.05)
    used = watch.by("service", "node_service_cpu_used_cores", node="enb")
    assert used == {"lte": pytest.approx(IDLE + 24 * PER_BLOCK)}
    assert watch.one("node_cpu_utilization_ratio", node="enb") == pytest.approx(used["lte"] / 6)
    assert watch.one("node_service_cpu_used_cores", service="transcode") == pytest.approx(2)
    assert watch.by("node", "node_storage_capacity_bytes") == {"enb": 10e9}
    assert watch.one("node_storage_planned_bytes") == pytest.approx(24 * 26.178e6)
    assert watch.one("node_service_capacity", measure="RB") == 50
    assert watch.one("node_service_granted", measure="RB") == 24


def test_admitted_slices_are_up_and_a_rejected_one_is_only_listed(watch):
    assert watch.by("slice", "slice_admitted") == {"ls1": 1, "vs1": 1, "tc1": 1, "tc9": 0}
    assert watch.by("slice", "slice_up") == {"ls1": 1, "vs1": 1, "tc1": 1}
    assert watch.by("slice", "slice_granted") == {"ls1": 24, "vs1": 1, "tc1": 2}


def test_only_a_slice_whose_time_has_come_counts_as_waiting(watch):
    start, end = (datetime.fromtimestamp(watch.now + hours * 3600, UTC) for hours in (1, 2))
    later = asking("transcode", 1, start=start, end=end)
    watch.testbed = with_slices(watch.testbed, SLICES | {"later": later})

    for waiting in ({"tc9"}, {"tc9", "later"}, {"tc9"}):
        watch.scrape()
        assert {name for name, it in watch.by("slice", "slice_waiting").items() if it} == waiting
        watch.now += 3600


def test_cpu_and_memory_can_be_summed_by_tenant(watch, control):
    slices = {name: asking("transcode", 1, "d2", tenant=name.upper()) for name in ("a", "b")}
    watch.testbed = with_slices(watch.testbed, slices)
    control.apply(watch.testbed)
    watch.scrape()
    for metric in ("cpu_seconds_total", "cpu_quota_cores", "memory_bytes"):
        assert watch.by("tenant", f"slice_{metric}").keys() == {"A", "B"}


def test_a_removed_slices_series_vanish(watch, control):
    watch.testbed = with_slices(watch.testbed, {"ls1": SLICES["ls1"]})
    control.apply(watch.testbed)
    watch.scrape()
    assert {each.labels["slice"] for each in watch.samples if "slice" in each.labels} == {"ls1"}
    assert {*watch.by("service", "unit_cpu_seconds_total")} == {"lte"}


def test_a_slice_is_down_when_any_of_its_programs_has_crashed(watch, mock):
    mock.crash("enb", "epc*")
    watch.scrape()
    assert watch.by("slice", "slice_up") == {"ls1": 0, "vs1": 1, "tc1": 1}


def test_a_restarted_program_never_shows_a_negative_rate(watch, mock, control):
    mock.crash("ap", "ffmpeg*")
    control.apply(watch.testbed)
    watch.scrape(after=1)
    assert watch.by("node", "node_service_cpu_used_cores", service="transcode") == {}
    watch.scrape(after=1)
    assert watch.one("node_service_cpu_used_cores", service="transcode") == pytest.approx(2)


def test_a_dead_node_has_no_old_figures_and_its_slices_are_down_until_it_is_back(watch, mock):
    mock.disconnect("server2.example")
    watch.scrape()
    of_ap = [(each.name, each.value) for each in watch.samples if each.labels.get("node") == "ap"]
    assert [each for each in of_ap if not each[0].startswith("sledge_slice")] == [
        ("sledge_node_up", 0)
    ]
    assert watch.by("slice", "slice_cpu_quota_cores") == {}
    assert watch.by("slice", "slice_up") == {"ls1": 1, "vs1": 0, "tc1": 0}
    mock.mend()
    eventually(lambda: watch.scrape() or all(watch.by("slice", "slice_up").values()))


def test_a_dead_docker_shows_and_its_slices_are_down_rather_than_waiting(watch, mock):
    mock.lack("server2.example", "Docker")
    watch.scrape()
    watch.scrape()
    assert watch.one("node_up", node="ap") == 1
    assert watch.one("node_containers_visible", node="ap") == 0
    assert watch.one("slice_admitted", slice="tc1") == 1
    assert watch.by("slice", "slice_up") == {"ls1": 1, "vs1": 1, "tc1": 0}


def test_a_service_that_raises_costs_only_its_own_metrics(watch, monkeypatch):
    monkeypatch.setattr(SERVICES["lte"], "samples", lambda _: 1 / 0)
    watch.scrape()
    assert watch.by("slice", "slice_resource_blocks") == {}
    assert watch.by("slice", "slice_cpu_quota_cores") == {"tc1": 2}


def test_a_link_is_down_when_its_client_is(watch, mock):
    mock.disconnect("far1.example")
    watch.scrape()
    assert watch.by("slice", "slice_up") == {"ls1": 1, "vs1": 0, "tc1": 1}


def test_a_slice_that_was_moved_off_a_dead_node_is_up_again(watch, mock, control, tmp_path):
    nodes = {"first": node(3), "second": node(4)}
    watch.testbed = lab(tmp_path / "b.yaml", nodes, {"tc": asking("transcode", 2)}, name="other")
    [host] = control.apply(watch.testbed).slices["tc"].allocation
    watch.scrape()
    mock.disconnect(nodes[host]["host"])
    control.apply(watch.testbed, Policy(without=frozenset({host})))
    watch.scrape()
    assert (watch.one("node_up", node=host), watch.one("slice_up")) == (0, 1)


def test_a_host_that_hangs_counts_as_down_and_holds_up_no_other(watch, mock):
    hanging, released = threading.Event(), threading.Event()

    class Hanging(Controller):
        def sample(self, testbed, machine, *, patient=True):
            if machine == "ap" and hanging.is_set():
                released.wait(120)
            return super().sample(testbed, machine, patient=patient)

    def answering():
        readings = sampler.snapshot().readings
        return {name for name in ("enb", "ap") if not readings[name].error}

    with Hanging(mock) as control, Sampler(control, lambda: watch.testbed, 0.05, 0.5) as sampler:
        eventually(lambda: answering() == {"enb", "ap"})
        hanging.set()
        eventually(lambda: answering() == {"enb"})
        watch.now += 10
        eventually(lambda: sampler.snapshot().readings["enb"].report.load.at == watch.now)
        released.set()
        eventually(lambda: answering() == {"enb", "ap"})


@pytest.mark.slow
def test_another_process_sees_applies_and_their_failures(watch, mock, control):
    mock.fail("start")
    with pytest.raises(HostError):
        control.apply(with_slices(watch.testbed, SLICES | {"new": asking("transcode", 1)}))
    told = sledge("metrics", watch.testbed.path, "--dry-run", "--mock-state", mock.folder, "--json")
    own = {each["name"]: each["value"] for each in told.json["samples"] if not each["labels"]}
    counts = [own[f"sledge_{each}_total"] for each in ("applies", "solves", "apply_failures")]
    assert counts == [2, 2, 1]
    assert 0 < own["sledge_solve_seconds_total"] < own["sledge_apply_seconds_total"]
    assert own["sledge_simulated"] == 1


def test_a_damaged_tally_starts_again(watch, control):
    [file] = control.state_dir.glob("tallies/*.json")
    file.write_text("{")
    control.apply(watch.testbed)
    watch.scrape()
    assert watch.one("applies_total") == 1
