"""The tenant's tutorial, against a real server and a real engine in a namespace of their own."""

import csv
import doctest
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.access.test_tutorial import CONSOLE, FILE
from tests.rigs import docker
from tests.rigs.cli import PROJECT
from tests.rigs.engine import engine_in, inside
from tests.rigs.waiting import eventually


@pytest.fixture
def shell(netns, tmp_path, monkeypatch):
    """Run a line as the page's reader does. One that ends in `&` lasts until `kill %1`."""
    missing = [each for each in ("dockerd", "nft", docker.BUSYBOX) if not shutil.which(each)]
    if missing:
        pytest.skip(f"needs {missing[0]}")
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)

    with engine_in(netns, tmp_path) as address, ExitStack() as background:
        monkeypatch.setenv("DOCKER_HOST", address)

        def run(line):
            if line == "kill %1":
                background.close()
            elif line.endswith("&"):
                entered = ["nsenter", f"--net=/run/netns/{netns}", "sh", "-c", f"exec {line[:-1]}"]
                background.callback(background.enter_context(subprocess.Popen(entered)).terminate)
                log = Path("serve.log")
                eventually(lambda: log.exists() and "serving" in log.read_text(), 120)
            else:
                done = inside(netns, "sh", "-c", line, check=False, stdin=subprocess.DEVNULL)
                assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
                return done.stdout
            return ""

        yield run


@pytest.mark.alone  # its commands have a few seconds each
@pytest.mark.timeout(900)
def test_the_tutorial_leads_from_login_to_a_plot_with_error_bars(shell):
    page = (PROJECT / "docs/tutorial-tenant.md").read_text()
    for step in re.finditer(f"{FILE}|{CONSOLE}", page, re.DOTALL):
        if step["file"]:
            Path(step["file"]).write_text(step["text"])
        for typed in re.split(r"^\$ ", step["console"] or "", flags=re.MULTILINE)[1:]:
            line, shown = typed.split("\n", 1)
            printed = shell(line)
            assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed

    with open("sweep/means.csv") as file:
        means = [row for row in csv.DictReader(file) if row["measurement"] == "hash_seconds"]
    assert [(row["runs"], row["simulated"]) for row in means] == [("2", "0")] * 2
    assert all(float(row["mean"]) > 0 and float(row["margin"]) >= 0 for row in means)
    assert "hash_seconds" in Path("sweep/plots/cores.svg").read_text()
    assert shell("docker ps --all --quiet") == ""
