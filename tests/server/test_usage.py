"""The record of what slices were granted and what they used. The hardware is simulated."""

import csv
import io
from datetime import UTC, datetime

import pytest

from sledge.server.usage.totals import report
from sledge.services.container.fakes import FakeImage
from tests.rigs.cli import sledge
from tests.rigs.labs import asking
from tests.server.crowded_lab import KEYS
from tests.server.rig import LAB, cores

HOUR = 3600


@pytest.fixture
def lab(stepped):
    return stepped.start()


def usage(lab, start=None, end=None, **options):
    def moment(seconds):
        return None if seconds is None else datetime.fromtimestamp(lab.began + seconds, UTC)

    now, path = datetime.fromtimestamp(lab.now, UTC), lab.loop.store.path
    return report(path, now, simulated=True, start=moment(start), end=moment(end), **options)


def transcoding(lab, tenant="alpha", **options):
    return usage(lab, **options).tenants[tenant]["transcode"]


def cpu_hours(lab):
    """What the hosts' own counters show."""
    return (
        sum(seen.usage.cpu_seconds for seen in lab.loop.sampler.snapshot().live if seen.usage)
        / HOUR
    )


def near(hours):
    return pytest.approx(hours, abs=0.003)


def test_grants_add_up_over_resizes_and_not_while_a_slice_waits(lab):
    lab.put("job", cores(2))
    lab.put("waits", cores(5, value=0.5), "beta")
    lab.step_to(HOUR)
    lab.put("job", cores(1))
    lab.step_to(3 * HOUR)
    burnt = cpu_hours(lab)
    lab.delete("waits", "beta")
    lab.delete("job")
    lab.step_to(5 * HOUR)

    use = transcoding(lab)
    assert [*usage(lab).tenants] == ["alpha"]
    assert (use.granted, use.used, use.unmeasured) == (near(4), near(burnt), near(0))
    assert 1 < burnt <= 4
    assert transcoding(lab, start=HOUR / 2, end=2 * HOUR).granted == near(2)
    steps = usage(lab, 0, 4 * HOUR, step=2 * HOUR).steps
    assert [each.tenants["alpha"]["transcode"].granted for each in steps] == [near(3), near(1)]


def test_a_crash_and_downtime_lose_nothing_and_count_nothing_twice(lab):
    lab.put("job", cores(2))
    for seconds in (100, 130, 150):
        lab.step_to(seconds)
    lab.stop()
    lab.now = lab.began + 2 * HOUR
    assert transcoding(lab).granted == near(4)

    lab.start()
    lab.step(100)

    use = transcoding(lab)
    assert (use.granted, use.used) == (near((lab.now - lab.began) * 2 / HOUR), near(cpu_hours(lab)))
    assert use.unmeasured == near(0)


@pytest.mark.parametrize("ended_by", ["deadline", "destroy"])
def test_a_slice_that_ends_while_the_server_is_down_counts_until_its_end(lab, control, ended_by):
    lab.put("job", cores(2, duration="1h" if ended_by == "deadline" else "9h"))
    lab.step_to(HOUR / 2)
    lab.stop()
    lab.now = lab.began + HOUR
    if ended_by == "destroy":
        control.destroy(lab.loop.reloader.in_force.testbed)
    lab.now = lab.began + 5 * HOUR

    lab.start()

    assert "job" not in lab.slices()
    assert (transcoding(lab).granted, transcoding(lab).unmeasured) == (near(2), near(1))


def test_a_job_that_ends_while_the_server_is_down_counts_until_its_end(stepped):
    lab = stepped.start(**KEYS)
    lab.put("job", asking("container", 0.01, preset="job"))
    lab.stop()
    lab.now += 50 * HOUR

    lab.start()

    assert lab.state("job") == "done"
    assert usage(lab).tenants["alpha"]["container"].granted == near(FakeImage.CPU_SECONDS / HOUR)


def test_a_name_that_is_used_again_counts_for_each_of_its_tenants(lab):
    lab.put("job", cores(2))
    lab.step_to(HOUR)
    first = cpu_hours(lab)
    lab.delete("job")
    lab.put("job", cores(3), "beta")
    lab.step_to(3 * HOUR)

    alpha, beta = transcoding(lab, by_slice=True), transcoding(lab, "beta")
    assert (alpha.slices["job"].granted, alpha.used) == (near(2), near(first))
    assert (beta.granted, beta.used) == (near(6), near(cpu_hours(lab)))


def test_a_shared_cell_is_collateral_that_is_split_by_resource_blocks(lab):
    lab.put("large", asking("lte", 24))
    lab.put("small", asking("lte", 12), "beta")
    planned = lab.loop.plan.nodes["edge1"].budgets["compute"].used
    lab.step_to(HOUR)

    alpha, beta = (usage(lab).tenants[tenant]["lte"] for tenant in ("alpha", "beta"))
    assert (alpha.granted, alpha.unit, alpha.used) == (pytest.approx(24, 0.01), "RB-hours", None)
    assert alpha.collateral.granted + beta.collateral.granted == near(planned)
    assert alpha.collateral.used == near(2 * beta.collateral.used)
    assert alpha.collateral.used + beta.collateral.used == near(cpu_hours(lab))
    assert cpu_hours(lab) > 0.1


def test_a_cache_counts_in_gigabyte_hours(lab):
    lab.put("store", asking("cache", "2 GB", origin="cdn-alpha"))
    lab.step_to(HOUR)

    use = usage(lab).tenants["alpha"]["cache"]
    assert (use.granted, use.unit) == (near(2), "GB-hours")
    assert 0 <= use.used <= 2


@pytest.mark.slow
def test_tenants_see_their_own_and_names_stay_text_in_a_spreadsheet(server, mock, monkeypatch):
    lab, formula = server.start(LAB), '=HYPERLINK("x")'
    lab.alpha.put("2024", cores(1))
    lab.caller(formula).put("theirs", cores(2))

    assert [*lab.alpha.get("usage")["tenants"]] == ["alpha"]
    assert lab.operator.get("usage?slices=true")["tenants"].keys() == {"alpha", formula}
    for query in ("from=soon", "step=1d", "from=2020-01-01T00:00Z&step=1d", "step=x"):
        lab.alpha.get(f"usage?{query}", 422)

    command = "usage", lab.file, "--dry-run", "--mock-state", mock.folder, "--from", "7d"
    rows = [*csv.DictReader(io.StringIO(sledge(*command, "--csv", "--slices").out))]
    assert [(row["tenant"], row["slice"]) for row in rows] == [
        (f"'{formula}", "theirs"),
        ("alpha", "'2024"),
    ]
    assert "core-hours" in sledge(*command).out
    monkeypatch.setenv("SLEDGE_TOKEN", lab.alpha.token)
    remote = sledge("usage", lab.url, "--json").json
    assert remote["tenants"]["alpha"]["transcode"]["unit"] == "core-hours"
    assert {"to", "simulated"} <= remote.keys()
