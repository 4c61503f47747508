"""Which Python a unit's commands get with `host: local`."""

import os
import sys
from contextlib import closing
from pathlib import Path

import pytest

from sledge.hosts import Command, Endpoint, Health, Host, Process, RealLab, Sign, Site


@pytest.mark.parametrize(
    ("python", "expected"),
    [("python3", sys.executable), (sys.executable, "that of the PATH")],
    ids=["by default, the controller's", "with a `python` of the node's own, the PATH's"],
)
def test_what_python3_means(tmp_path, name, monkeypatch, python, expected):
    (tmp_path / "python3").write_text("#!/bin/sh\necho that of the PATH; exec sleep 300\n")
    (tmp_path / "python3").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    say = "import sys, time; print(sys.executable, flush=True); time.sleep(300)"
    unit = Process(
        node="a",
        name="job",
        service="test",
        program="job",
        command=Command(("nice", "python3", "-c", say)),  # wrapped, as by `ip netns exec`
        health=Health(signs=(Sign("."),), settle=0),
    )
    site = Site(name, "a", Endpoint("local", python), str(tmp_path / "work"))
    with closing(RealLab().connect(site.endpoint)) as session:
        host = Host(site, session)
        host.start(unit)
        try:
            host.await_ready(unit)
            assert Path(host.observe().folder, "units/job/log").read_text() == f"{expected}\n"
        finally:
            host.stop(unit)
