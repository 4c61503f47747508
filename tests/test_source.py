"""The source introduces each of its parts, and declares each package that it imports."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from tests.rigs.cli import PROJECT

SOURCE = PROJECT / "controller"
# The programs that run on hosts import the host's GNU Radio, and each other as top-level modules.
HOST_PROGRAMS = "services/*/programs/*.py"


@pytest.fixture(scope="module")
def modules():
    return {
        path.relative_to(SOURCE): ast.parse(path.read_bytes())
        for path in sorted(SOURCE.rglob("*.py"))
    }


def imported_packages(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def distribution_name(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_imported_package_is_declared(modules):
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["dask"]
    declared = set(map(distribution_name, requirements))
    provided = {
        package
        for package, distributions in packages_distributions().items()
        if declared.intersection(map(distribution_name, distributions))
    }
    undeclared = {
        f"{path} imports {package}"
        for path, tree in modules.items()
        if not path.match(HOST_PROGRAMS)
        for package in imported_packages(tree)
        if package not in {"sledge", *provided, *sys.stdlib_module_names}
    }
    assert undeclared == set()


def test_every_module_and_public_class_has_a_docstring(modules):
    missing = [str(path) for path, tree in modules.items() if not ast.get_docstring(tree)]
    missing += [
        f"{path}: {node.name}"
        for path, tree in modules.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
        if not node.name.startswith("_") and not ast.get_docstring(node)
    ]
    assert not missing, "\n".join(["These need an opening sentence:", *missing])
