"""Ship the Python files in a service's `programs` folder to a host, as part of a unit."""

from functools import cache
from importlib import resources


@cache
def source(package: str, module: str) -> str:
    return (resources.files(package) / "programs" / f"{module}.py").read_text("utf-8")


def program_files(package: str, *modules: str) -> dict[str, str]:
    """Files from which a unit can run `python -m programs.<module>`."""
    return {f"programs/{name}.py": source(package, name) for name in ("__init__", *modules)}


def python(interpreter: str, *arguments: str) -> tuple[str, ...]:
    """The command that runs Python with no bytecode files and no user site.

    As root, it would leave files that the login cannot remove, and would not see that site anyway.
    """
    return (interpreter, "-B", "-s", *arguments)
