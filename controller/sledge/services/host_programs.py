"""The files and commands of programs on a host: our own Python, and others' configuration."""

from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import jinja2


@cache
def source(package: str, module: str) -> str:
    return Path(*import_module(package).__path__, "programs", f"{module}.py").read_text("utf-8")


def program_files(package: str, *modules: str) -> dict[str, str]:
    """Files from which a unit can run `python -m programs.<module>`."""
    return {f"programs/{name}.py": source(package, name) for name in ("__init__", *modules)}


def python(interpreter: str, *arguments: str) -> tuple[str, ...]:
    """The command that runs Python with no bytecode files and no user site.

    Bytecode written as root could not be removed by the login. The user site is left out so that a
    program finds the same packages whether the login or root runs it.
    """
    return (interpreter, "-B", "-s", *arguments)


def render(template: Path, /, **context: object) -> str:
    """Render a Jinja template, which may import the others in its folder."""
    return _environment(template.parent).get_template(template.name).render(context)


@cache
def _environment(folder: Path) -> "jinja2.Environment":
    import jinja2  # which is slow to import

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
