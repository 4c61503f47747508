"""The tutorial's own files and commands, with the real Docker engine."""

import doctest
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from docker.errors import NotFound

from tests.rigs import docker
from tests.rigs.cli import PROJECT

pytestmark = pytest.mark.slow

FILE = r"(?:Save this as|Add this to the end of) `(?P<file>[\w.]+)`[^`]*```\w+\n(?P<text>.*?)```"
CONSOLE = r"```console\n(?P<console>.*?)```"


def run(command, shown):
    """Where the page shows ^C, press it once the lines before have been printed."""
    shown, pressed, _ = shown.partition("^C\n")
    with subprocess.Popen(
        f"exec {command}" if pressed else command, shell=True, text=True, stdout=subprocess.PIPE
    ) as child:
        try:
            lines = [child.stdout.readline() for _ in shown.splitlines()] if pressed else []
        finally:
            if pressed:
                child.send_signal(signal.SIGINT)
        printed = "".join(lines) + child.stdout.read()
    assert child.returncode == (130 if pressed else 0), command
    assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


@pytest.fixture
def page(tmp_path, name, monkeypatch):
    """The tutorial's experiment, with names of this test's own for its testbed and image."""
    if reason := docker.unavailable() or (not docker.BUSYBOX.exists() and "needs busybox-static"):
        pytest.skip(reason)
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path / "empty")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    _, experiment = (PROJECT / "docs/tutorial.md").read_text().split("## Run your own experiment")
    yield re.sub("tutorial-(lab|job)", name, experiment)
    docker.remove_containers(name)
    with suppress(NotFound):
        docker.engine().images.remove(name)


def test_the_tutorial_shows_what_its_commands_print(page, name, tmp_path):
    for step in re.finditer(f"{FILE}|{CONSOLE}", page, re.DOTALL):
        if step["file"]:
            with open(step["file"], "a") as file:
                file.write(step["text"])
        for typed in re.split(r"^\$ ", step["console"] or "", flags=re.MULTILINE)[1:]:
            run(*typed.split("\n", 1))

    assert Path("second/desk/squares.csv").read_text().endswith("\n1000,1000000\n")
    assert docker.containers(name) == []
    assert not [*(tmp_path / "sledge/hosts").iterdir()]
