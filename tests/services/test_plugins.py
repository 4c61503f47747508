"""Services from other packages, used from the command line.

Each package is installed in a folder of its own, which only the commands have on their path.
"""

import json
import re
import subprocess
import sys

import pytest

from sledge import Controller, MockLab, load_testbed
from sledge.services import SERVICES
from tests.rigs.cli import PROJECT, sledge, write_testbed

GUIDE = (PROJECT / "docs/internals/architecture.md").read_text()
[SHELF] = re.findall(r"^```python\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL)
[PYPROJECT] = re.findall(r"^```toml\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL)

RADIO = {"model": "x310", "address": "192.0.2.10"}
NODE = {"cluster": "d1", "host": "a.example", "cores": 4, "storage": "3 GB", "radios": [RADIO]}
PHONES = {"service": "lte", "demand": {"d1": "12 RB"}}
BOOKS = {"service": "shelf", "demand": {"d1": "2 GB"}, "port": 8000}


@pytest.fixture
def lab(tmp_path):
    keys = {"nodes": {"a": NODE}, "lte": {"earfcn": 3400}}
    return write_testbed(tmp_path / "lab.yaml", **keys, slices={"phones": PHONES, "books": BOOKS})


@pytest.fixture
def site(tmp_path, monkeypatch):
    (folder := tmp_path / "site").mkdir()
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=":")
    return folder


def install(site, package, source, name="shelf"):
    """Write what pip would, for a package whose entry point `name` is its class Shelf."""
    (site / f"{package}.py").write_text(source)
    (info := site / f"{package}-1.0.dist-info").mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[sledge.services]\n{name} = {package}:Shelf\n")


@pytest.mark.slow
def test_the_manuals_package_is_installed_and_used_and_its_units_outlast_it(lab, site, tmp_path):
    (source := tmp_path / "source").mkdir()
    (source / "sledge_shelf.py").write_text(SHELF)
    (source / "pyproject.toml").write_text(PYPROJECT)
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    pip = sys.executable, "-m", "pip", "--quiet", "install", *offline, "--target", site, source
    subprocess.run(pip, check=True)
    mock = "--dry-run", "--mock-state", tmp_path / "mock", "--json"

    assert sledge("apply", lab, *mock).json["slices"]["books"]["allocation"] == {"a": 2000}

    site.rename(tmp_path / "uninstalled")
    assert 'there is no service "shelf"' in sledge("validate", lab, expect=2).err
    assert "shelf-books" in {each["unit"] for each in sledge("destroy", lab, *mock).json["changes"]}


@pytest.mark.slow
def test_a_program_may_import_a_plugin_before_it_imports_sledge(site):
    install(site, "first", SHELF)
    program = "import first, sledge.services as s; assert type(s.SERVICES['shelf']) is first.Shelf"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_list_of_services_works_as_a_dict():
    assert {**SERVICES} == SERVICES.copy() == SERVICES | {}


@pytest.mark.slow
def test_a_plugin_adds_to_the_inventory_and_the_report(lab, site, tmp_path):
    extras = """
from sledge.services import Chart, ChartPanel, Metric
BOOKS = Metric("shelf_books", "Books on the shelf.")
class Shelf(Shelf):
    charts = (Chart("shelves", "Shelves", "Books.", BOOKS.name, (ChartPanel("n", BOOKS.name),)),)
    def samples(self, observed):
        return (BOOKS(7, slice=o.unit.shares[0].slice, node=o.unit.node) for o in observed)
    def inventory(self, testbed, machines):
        return {"shelves": list(machines)}
"""
    install(site, "library", SHELF + extras)
    scenario, run = tmp_path / "scenario.yaml", tmp_path / "run"
    events = [{"at": 0, "submit": {"books": BOOKS}}]
    scenario.write_text(
        json.dumps({"version": 1, "testbed": lab.name, "duration": 3, "events": events})
    )

    assert sledge("inventory", lab, "--json").json["sledge"]["hosts"]["a"]["shelves"] == ["a"]
    sledge("replay", scenario, "--dry-run", "--out", run)
    assert "books: n" in (run / "plots/shelves.svg").read_text()

    site.rename(tmp_path / "uninstalled")
    assert 'the service "shelf". Install its package' in sledge("report", run, expect=2).err


@pytest.mark.slow
def test_each_faulty_plugin_is_named_with_its_package_and_its_fault(lab, site):
    def named(name, more=""):
        return SHELF.replace('"shelf"', f'"{name}"') + more

    section = """
from sledge.services import Section
class Shelf(Shelf):
    class section(Section):
        key = "{}"
        depth: int
"""
    faults = {
        "crash": ("import nonesuch", "ModuleNotFoundError: No module named 'nonesuch'"),
        "quits": ("raise SystemExit('no licence')", "SystemExit: no licence"),
        "plain": ("class Shelf: pass", "is not a subclass of sledge.services.Service"),
        "half": ("from sledge.services import Service as Shelf", "abstract"),
        "other": (SHELF, 'its `name` is "shelf"'),
        "Upper": (named("Upper"), "only lower-case letters"),
        "nodes": (named("nodes"), "already a key of the testbed file"),
        "lte": (named("lte"), "sledge-ctl already has a service of that name"),
        "shelf": (SHELF, "first already has a service of that name"),
        "unit": (named("unit", "Shelf.measure = 'MB'"), "its `measure` is not a Measure"),
        "kind": (named("kind", "Shelf.slice_kind = dict"), "its `slice_kind` is not"),
        "thief": (named("thief", section.format("lte")), 'Section with the key "thief"'),
        "strict": (named("strict", section.format("strict")), "key depth has no default"),
    }
    install(site, "first", SHELF)
    for name, (source, _) in faults.items():
        install(site, f"with_{name}", source, name)

    lines = sledge("apply", lab, "--dry-run", expect=2).err.splitlines()

    assert len(lines) == len(faults)
    for name, (_, cause) in faults.items():
        [line] = (each for each in lines if f'package with_{name}: its service "{name}"' in each)
        assert cause in line


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        ("raise RuntimeError('broken')", "warning: package breaks: .* RuntimeError: broken"),
        ("Shelf.mistakes = lambda *_: 1 / 0", r"breaks\.py:\d+: raised ZeroDivisionError"),
        ("Shelf.machines = lambda *_: 1 / 0", r"breaks\.py:\d+: raised ZeroDivisionError"),
        (None, "entry points are damaged"),
    ],
    ids=["on import", "in its checks", "in its machines", "in its metadata"],
)
def test_destroy_stops_the_radio_and_the_plugins_units_though_the_plugin_breaks(
    edit, warning, lab, site, tmp_path, monkeypatch
):
    names = {}
    exec(SHELF, names)
    monkeypatch.setitem(SERVICES, "shelf", names["Shelf"]())
    with MockLab(tmp_path / "mock") as mock, Controller(mock) as control:
        control.apply(testbed := load_testbed(lab))
    install(site, "breaks", SHELF + (edit or ""), "shelf" if edit else "no equals sign\nshelf")

    done = sledge("destroy", lab, "--dry-run", "--mock-state", tmp_path / "mock", "--json")

    assert re.search(warning, done.err), done.err
    assert {"enb-192.0.2.10", "shelf-books"} <= {each["unit"] for each in done.json["changes"]}
    with MockLab(tmp_path / "mock") as mock, Controller(mock) as control:
        assert control.preview_destroy(testbed) == []
