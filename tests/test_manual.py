"""The manual's examples work, its links lead somewhere, and its references are whole."""

import doctest
import os
import re
import shutil
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
import yaml

import sledge
from sledge.cli.app import COMMANDS
from sledge.services import SERVICES
from sledge.testbed import Node, Radio, Ssh
from sledge.testbed.model import TopLevel
from tests.rigs.cli import PROJECT, write_testbed
from tests.rigs.labs import ARENA

DOCS = PROJECT / "docs"
README = PROJECT / "README.md"
PAGES = [README, PROJECT / "scenarios/README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language, before=None):
    """The page's fenced blocks in that language: all of them, or those before a heading."""
    text = page.read_text()
    if before:
        text = text[: text.index(before)]
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@pytest.fixture
def beside_arena(tmp_path, monkeypatch):
    shutil.copy(ARENA, tmp_path)
    monkeypatch.chdir(tmp_path)


def check_console_blocks(page, folder, before=None):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    steps = re.split(r"^\$ ", "".join(blocks(page, "console", before)), flags=re.M)
    assert len(steps) > 1
    for command, _, shown in (step.partition("\n") for step in steps[1:]):
        printed = subprocess.check_output(
            command, shell=True, text=True, cwd=folder, env=os.environ | {"PATH": path}
        )
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


@pytest.mark.slow
def test_the_tutorial_shows_what_its_commands_print_on_the_mock(tmp_path):
    """tests/access/test_tutorial.py runs the rest of the page, which needs Docker."""
    check_console_blocks(DOCS / "tutorial.md", tmp_path, before="## Run your own experiment")


@pytest.mark.slow
def test_the_readme_shows_what_its_testbed_gives(tmp_path):
    (tmp_path / "lab.yaml").write_text(blocks(README, "yaml")[0])
    check_console_blocks(README, tmp_path)


def test_the_scenarios_readme_tells_scenarios_from_testbeds():
    folder = PROJECT / "scenarios"
    scenarios, testbeds = (
        set(re.findall(r"^\| `(.+?)`", part, re.MULTILINE))
        for part in (folder / "README.md").read_text().split("**Testbeds**")
    )
    files = {file.name: yaml.safe_load(file.read_text()) for file in folder.glob("*.yaml")}
    assert scenarios == {name for name, keys in files.items() if "events" in keys}
    assert testbeds == files.keys() - scenarios


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(text, id=page.name)
        for page in PAGES
        if page != README
        for text in blocks(page, "yaml")
        if "cluster:" in text and "requests:" not in text
    ],
)
def test_each_testbed_in_the_manual_applies_on_the_mock(control, tmp_path, text):
    heading = "" if "version" in yaml.safe_load(text) else "version: 1\nname: lab\n"
    (tmp_path / "lab.yaml").write_text(heading + text)
    sims = (
        f"ue{n},mil,00101000000000{n},{'a' * 32},opc,{'b' * 32},8000,{'0' * 12},9,dynamic\n"
        for n in (1, 2)
    )
    (tmp_path / "user_db.csv").write_text("".join(sims))

    plan = control.apply(sledge.load_testbed(tmp_path / "lab.yaml"))
    assert all(each.admitted for each in plan.slices.values())


@pytest.mark.parametrize("name", ["laptop", "virtual-radio"])
def test_each_shipped_testbed_applies_on_the_mock(control, name):
    plan = control.apply(sledge.load_testbed(PROJECT / f"scenarios/{name}.yaml"))
    assert sum(each.admitted for each in plan.slices.values()) == 2


@pytest.mark.slow
def test_the_python_example(beside_arena):
    names = {}
    exec(blocks(DOCS / "reference/commands.md", "python")[0], names)
    assert sum(names["plan"].slices["urgent"].allocation.values()) == pytest.approx(12)


@pytest.mark.slow
def test_the_example_of_injecting_a_fault(beside_arena, tmp_path):
    names = {}
    exec(blocks(DOCS / "guides/mock.md", "python")[0], names)
    names["test_a_dead_radio_leaves_nothing_on"](tmp_path / "mock")


@pytest.mark.slow
def test_the_example_service_runs_on_the_mock_and_for_real(tmp_path, monkeypatch, name):
    names = {}
    exec(blocks(DOCS / "internals/architecture.md", "python")[0], names)
    monkeypatch.setitem(SERVICES, "shelf", names["Shelf"]())
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    node = {"cluster": "d1", "host": "local", "cores": 2, "storage": "3 GB", "workdir": tmp_path}
    shelf = {"service": "shelf", "demand": {"d1": "2 GB"}, "port": port}
    slices = {"s1": shelf | {"value": 2}, "s2": shelf}
    testbed = sledge.load_testbed(
        write_testbed(tmp_path / "lab.yaml", name=name, nodes={"a": node}, slices=slices)
    )

    with sledge.MockLab() as mock, sledge.Controller(mock) as control:
        reason = control.apply(testbed).slices["s2"].reason
    assert reason == "d1 has 1000 MB free and 2000 are needed (s1 takes 2000)"
    with sledge.Controller() as real:
        try:
            real.apply(testbed)
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert direct.open(f"http://127.0.0.1:{port}/").status == 200
        finally:
            real.destroy(testbed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_key_command_and_public_name_is_in_the_manual():
    models = [TopLevel, Node, Radio, Ssh]
    models += [kind for s in SERVICES.values() for kind in (s.slice_kind, s.section) if kind]
    wanted = {*(key for model in models for key in model.model_fields), *COMMANDS, *sledge.__all__}

    quoted = " ".join(re.findall("`[^`\n]+`", "".join(page.read_text() for page in PAGES)))
    assert wanted - set(re.findall(r"\w+", quoted)) == set()
