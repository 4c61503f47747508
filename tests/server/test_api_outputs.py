"""Tenants' logs and results by API."""

import io
import tarfile
import threading
from types import SimpleNamespace

import pytest
import requests

from sledge.errors import HostError
from sledge.server.api.routes.outputs import MAX_READS
from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores

WITH_PRESETS = LAB | {
    "container": {"presets": {"detector": {"image": "lab/detector:1", "ports": [8000]}}},
    "tenants": {name: each | {"presets": ["detector"]} for name, each in LAB["tenants"].items()},
}
DETECTOR = asking("container", 1, "d2", preset="detector")


def members(caller, name):
    response = caller.call("GET", f"slices/{name}/results", 200)
    assert response.headers["Content-Disposition"] == f'attachment; filename="{name}.tar"'
    with tarfile.open(fileobj=io.BytesIO(response.content)) as archive:
        return {each.name: each.size for each in archive if each.isfile()}


def send_as_results(monkeypatch, chunks):
    """Make every archive the `chunks` of the tenant that asks."""

    def found(sessions, testbed, name, tenant, run):
        return SimpleNamespace(size=0, unasked=[], archive=lambda: chunks(tenant))

    monkeypatch.setattr("sledge.server.api.routes.outputs.Results", found)


def test_a_tenant_reads_the_logs_of_its_own_programs_only(server):
    lab = server.start(WITH_PRESETS)
    lab.alpha.put("ml", DETECTOR)
    lab.alpha.put("cell", asking("lte", 12))
    lab.beta.put("neighbour", asking("lte", 12))
    lab.alpha.put("waiting", cores(9))

    [log] = lab.alpha.get("slices/ml/logs")["logs"]

    assert (log["node"], log["unit"]) == ("edge3", "container-ml")
    assert "simulated" in log["text"]
    assert lab.alpha.get("slices/cell/logs")["logs"] == []
    cell = lab.operator.get("slices/cell/logs?lines=1")["logs"]
    assert {len(each["text"].splitlines()) for each in cell} == {1}
    for caller in (lab.alpha, lab.operator):
        assert caller.get("slices/waiting/logs")["logs"] == []


def test_results_outlast_a_rental_and_never_pass_to_the_next_tenant_of_its_name(server, mock):
    lab = server.start(WITH_PRESETS)
    lab.alpha.put("ml", DETECTOR)
    mock.fill("edge3", megabytes=1)
    assert lab.beta.get("slices/ml/results", 404) == lab.beta.get("slices/unused/results", 404)

    lab.alpha.delete("ml")
    assert members(lab.alpha, "ml")["edge3/filler"] == 1_000_000
    assert members(lab.operator, "ml") == members(lab.alpha, "ml")
    lab.beta.get("slices/ml/results", 404)

    lab.beta.put("ml", DETECTOR)
    assert [*members(lab.beta, "ml")] == ["edge3/simulated.txt"]
    assert "edge3/filler" in members(lab.alpha, "ml")
    for name in ["%2E%2E", "a%00b", "a%0Ab", "é", "x" * 300]:
        lab.alpha.get(f"slices/{name}/results", 404)


def test_a_node_that_cannot_be_read_is_not_named_to_a_tenant(server, mock):
    lab = server.start(WITH_PRESETS)
    lab.alpha.put("ml", DETECTOR)

    mock.disconnect("server3.example")
    lab.alpha.sees("ml", "unknown")

    for part in ("results", "logs"):
        assert ".example" not in lab.alpha.get(f"slices/ml/{part}", 502)["detail"]
        assert "server3.example" in lab.operator.get(f"slices/ml/{part}", 502)["detail"]


def test_downloads_are_streamed_bounded_and_closed_when_abandoned(lab, monkeypatch):
    sent, closed = [], []

    def endless(tenant):
        try:
            while True:
                sent.append(tenant)
                yield bytes(1 << 18)
        finally:
            closed.append(tenant)

    send_as_results(monkeypatch, endless)

    def download(caller, expect=None):
        return caller.call("GET", "slices/ml/results", expect, stream=True)

    downloads = [download(lab.alpha, 200) for _ in range(MAX_READS)]
    download(lab.alpha, 429)
    downloads.append(download(lab.beta, 200))
    assert lab.alpha.put("job", cores(1))["admitted"]
    assert len(sent) < 400, "no more is read than the sockets' buffers hold"

    for each in downloads:
        each.close()
    eventually(lambda: sorted(closed) == ["alpha"] * MAX_READS + ["beta"])
    eventually(lambda: download(lab.alpha).ok)


def test_a_download_that_breaks_off_does_not_look_whole(lab, monkeypatch):
    begun = threading.Event()

    def breaking(tenant):
        yield bytes(1024)
        assert begun.wait(100)
        raise HostError("the connection was lost")

    send_as_results(monkeypatch, breaking)
    response = lab.alpha.call("GET", "slices/ml/results", 200, stream=True)
    begun.set()

    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        b"".join(response.iter_content(None))
