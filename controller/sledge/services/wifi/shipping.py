"""How a unit carries the programs to its host."""

from functools import cache
from importlib import resources


@cache
def source(module: str) -> str:
    return (resources.files(__package__) / "programs" / f"{module}.py").read_text("utf-8")


def program_files(*modules: str) -> dict[str, str]:
    """A package of these modules, and of those that every program imports."""
    return {f"programs/{m}.py": source(m) for m in ("__init__", "login", "records", *modules)}


def python(interpreter: str, *arguments: str) -> tuple[str, ...]:
    """Root must leave no bytecode in the login's folder, and would not see its user site."""
    return (interpreter, "-B", "-s", *arguments)
