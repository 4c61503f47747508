"""Code outside services/ names no service, so a plug-in can do all that a built-in one does."""

import ast
import re
from functools import cache

from sledge.services import SERVICES
from tests.rigs.cli import PROJECT

SOURCE = PROJECT / "controller/sledge"
# `Radio.usrp` and `Radio.serves` are public, and give each model's default role and LTE limits.
USRP_MODELS = SOURCE / "testbed/radio_models.py"
ORDINARY_WORDS = {"cache", "container"}
"""These are also things on a host, so in `hosts` and within longer texts they name no service."""


def outside(pattern):
    inside = {*(SOURCE / "services").rglob(pattern), USRP_MODELS}
    return [path for path in sorted(SOURCE.rglob(pattern)) if path not in inside]


def metrics_of_services():
    texts = "".join(path.read_text() for path in SOURCE.glob("services/*/metrics.py"))
    return set(re.findall(r'Metric\(\s*"(\w+)"', texts))


def texts_in(source):
    """Every name of a module, and every string but its docstrings, in quotes."""
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in (node for node in nodes if node not in docstrings):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield f'"{node.value}"'
        else:
            yield from (value for _, value in ast.iter_fields(node) if isinstance(value, str))


@cache
def name_pattern(on_host):
    distinct = "|".join(SERVICES.keys() - ORDINARY_WORDS)
    patterns = [
        rf"(?i:(?<![a-z])({distinct})(?![a-z]))",
        rf"sledge\.services\.({'|'.join(SERVICES)})\b",
        *metrics_of_services(),
        *(() if on_host else (f'^"{word}"$' for word in ORDINARY_WORDS)),
    ]
    return re.compile("|".join(patterns))


def mentions(texts, on_host=False):
    return sorted(filter(name_pattern(on_host).search, set(texts)))


def test_no_python_outside_services_names_one():
    found = {
        path: names
        for path in outside("*.py")
        if (names := mentions(texts_in(path.read_text()), path.is_relative_to(SOURCE / "hosts")))
    }
    assert found == {}


def test_no_page_or_template_names_a_service():
    found = {
        path: names
        for pattern in ("*.js", "*.css", "*.html", "*.j2")
        for path in outside(pattern)
        if (names := mentions(re.findall(r'"\w+"|[\w.]+', path.read_text())))
    }
    assert found == {}


def test_the_search_finds_each_way_to_name_a_service():
    for line in (
        "from sledge.services.cache.settings import Origin",
        "from sledge.services import container",
        "if each.service == 'cache': pass",
        "say(f'{name} is no WiFi client')",
        "def lte_cells(): pass",
        "select('sledge_slice_frames_total')",
    ):
        assert mentions(texts_in(line)), line
    assert not mentions(texts_in('"""An LTE cell."""\nfilter(alter, "the cache is full")'))
