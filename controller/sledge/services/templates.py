"""Render the Jinja templates of programs' configuration files."""

from collections.abc import MutableMapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from sledge import code_cache

_OPTIONS: dict[str, Any] = {
    "undefined": jinja2.StrictUndefined,
    "trim_blocks": True,
    "lstrip_blocks": True,
    "keep_trailing_newline": True,
    "auto_reload": False,
}


def render(template: Path, /, **context: object) -> str:
    """A template may import the others in its folder."""
    return _environment(template.parent).get_template(template.name).render(context)


@cache
def _environment(folder: Path) -> jinja2.Environment:
    return jinja2.Environment(loader=_CachingLoader(folder), **_OPTIONS)


class _CachingLoader(jinja2.BaseLoader):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def load(
        self,
        environment: jinja2.Environment,
        name: str,
        globals: MutableMapping[str, Any] | None = None,
    ) -> jinja2.Template:
        source = (self._folder / name).read_text("utf-8")
        key = f"Jinja {jinja2.__version__} {_OPTIONS} {name}\n{source}"
        code = code_cache.cached(key, lambda: environment.compile(source, name, name))
        return jinja2.Template.from_code(environment, code, environment.make_globals(globals))
