"""The shipped edge service, on the real SCOPE. docs/reference/lte.md says how to run this."""

import os
import shutil
import statistics
import subprocess

import pytest
import yaml

from sledge.replay import read_run
from tests.lte.lab import VIRTUAL
from tests.lte.real import PATIENCE, real_host
from tests.rigs import docker
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.rigs.engine import engine_in

pytestmark = [
    pytest.mark.radio,
    pytest.mark.timeout(3600),
    pytest.mark.skipif("SLEDGE_TEST_SCOPE" not in os.environ, reason="needs SLEDGE_TEST_SCOPE"),
]


@pytest.fixture
def engine(tmp_path, netns):
    """The address of a Docker engine that publishes its ports in the node's own namespace."""
    with engine_in(netns, tmp_path, **{"storage-driver": "vfs"}) as address:
        yield address


def test_response_times_show_the_loss_of_rbs_and_then_of_cpu(engine, tmp_path, name, netns, cache):
    source = shutil.copytree(PROJECT / "scenarios/edge-service", tmp_path / "image")
    shutil.copy(docker.BUSYBOX, source)
    subprocess.run(["docker", "-H", engine, "build", "-qt", "edge-service", source], check=True)
    programs, out = os.environ["SLEDGE_TEST_SCOPE"], tmp_path / "run"
    with real_host(programs, cache.mkdir("fft-plans"), tmp_path, name, netns) as host:
        keys = yaml.safe_load(host.testbed({}, VIRTUAL).path.read_text())
        shipped = yaml.load((PROJECT / "scenarios/virtual-cell.yaml").read_text(), yaml.BaseLoader)
        keys["lte"]["subscribers"] = shipped["lte"]["subscribers"]
        python = tmp_path / "python"
        edge1 = keys["nodes"]["edge1"]
        python.write_text(f'#!/bin/sh\nDOCKER_HOST={engine} exec {edge1["python"]} "$@"\n')
        python.chmod(0o700)
        keys["nodes"] = {"edge1": edge1 | {"python": python}}
        testbed = write_testbed(tmp_path / "here.yaml", **keys)
        scenario = PROJECT / "scenarios/edge-service.yaml"
        sledge("replay", scenario, "--testbed", testbed, "--out", out, timeout=2 * PATIENCE)
    print(f"The run is in {out}")

    run = read_run(out)
    starts = [entry.at + entry.late for entry in run.timeline]

    def medians(measurement):
        # An answer that comes just after a change may have been asked for before it.
        points = run.measurements()[measurement]["calls"]
        spans = zip(starts, [40, 80, 120], strict=True)
        found = [statistics.median(v for at, v in points if a + 3 < at < b) for a, b in spans]
        print(measurement, *(f"{each:.2f}" for each in found))
        return found

    whole, first_byte = medians("response_seconds"), medians("first_byte_seconds")
    assert whole[1] > 1.5 * whole[0]
    assert whole[2] > 1.3 * whole[1]
    assert first_byte[2] > 3 * max(first_byte[:2])
    assert first_byte[1] < 2 * first_byte[0]
    requests = (out / "results/web/edge1/requests.csv").read_text().splitlines()
    assert len(requests) >= len(run.measurements()["response_seconds"]["calls"])
    assert 'id="measurements"' in (out / "report.html").read_text()
