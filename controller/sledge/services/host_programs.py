"""How a unit carries the `programs` of its service's package to its host."""

from functools import cache
from importlib import resources


@cache
def source(package: str, module: str) -> str:
    return (resources.files(package) / "programs" / f"{module}.py").read_text("utf-8")


def program_files(package: str, *modules: str) -> dict[str, str]:
    """Files from which a unit can run `python -m programs.<module>`."""
    return {f"programs/{name}.py": source(package, name) for name in ("__init__", *modules)}


def python(interpreter: str, *arguments: str) -> tuple[str, ...]:
    """Root must leave no bytecode in the login's folder, and would not see its user site."""
    return (interpreter, "-B", "-s", *arguments)
