"""Ship the Python files in a service's `programs` folder to a host, as part of a unit."""

from functools import cache
from importlib import import_module
from pathlib import Path


@cache
def source(package: str, module: str) -> str:
    return Path(*import_module(package).__path__, _path(module)).read_text("utf-8")


def program_files(package: str, *modules: str) -> dict[str, str]:
    """Files from which a unit can run `python -m programs.<module>`."""
    return {_path(name): source(package, name) for name in ("__init__", *modules)}


def _path(module: str) -> str:
    """A file that is not Python is named with its suffix."""
    return f"programs/{module}" if "." in module else f"programs/{module}.py"


def python(interpreter: str, *arguments: str) -> tuple[str, ...]:
    """The command that runs Python with no bytecode files and no user site.

    As root, it would leave files that the login cannot remove, and would not see that site anyway.
    """
    return (interpreter, "-B", "-s", *arguments)
