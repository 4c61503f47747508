"""Put the values of a scenario's parameters in place of its `{{ NAME }}` placeholders.

This works on the parsed file, so no value can add a key, an item or a word to it.
"""

import re
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any

from sledge.errors import InputError, KeyPath, Mistake, suggest
from sledge.testbed import Document, Model, Reader, Scope
from sledge.testbed.fields import Word, matching

_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,62}"
_PLACEHOLDER = re.compile(r"\{\{\s*(" + _NAME + r")\s*\}\}")
_COMMAND_KEYS = ("command", "entrypoint")
"""The keys of a slice or a command whose text, if it is not a list, is split into words."""

_Name = Annotated[str, matching(_NAME, "a letter, and then up to 62 letters, digits, _ and -")]


class _Declared(Model):
    parameters: Mapping[_Name, Word | None] = {}


def filled(
    document: Document, data: Mapping[str, Any], given: Mapping[str, object]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The scenario's data with its placeholders filled in, and the value of each parameter.

    A scenario that declares no parameters has no placeholders: its braces are plain text.
    """
    rest = dict(data)
    values = _values(document, rest.pop("parameters", None), given)
    if not values:
        return rest, values
    filler = _Filler(values)
    rest = filler.fill(rest, ())
    document.refuse(filler.mistakes)
    unused = (name for name in values if name not in filler.used)
    document.warn(
        Mistake(("parameters", name), f'changes nothing, since no value has "{{{{ {name} }}}}"')
        for name in unused
    )
    return rest, values


def _values(document: Document, declared: object, given: Mapping[str, object]) -> dict[str, str]:
    reader = Reader(Scope(), kinds={})
    if not (read := reader.read(_Declared, {"parameters": declared}, ())):
        document.refuse(reader.mistakes)
    assert read
    values = dict(read.parameters)
    for name, value in given.items():
        if name not in values:
            hint = suggest(name, values) or " Declare it under `parameters`."
            raise InputError(f'{document.path} has no parameter "{name}".{hint}')
        values[name] = text = str(value)
        if re.search(r"[\x00\ud800-\udfff]", text):
            raise InputError(f"the value of {name} should be UTF-8 text with no null character")
    if unset := [name for name, value in values.items() if value is None]:
        document.refuse(
            Mistake(("parameters", name), f"has no default. Give it one, or --set {name}=VALUE")
            for name in unset
        )
    return {name: value for name, value in values.items() if value is not None}


class _Filler:
    def __init__(self, values: Mapping[str, str]) -> None:
        self._values = values
        self.used: set[str] = set()
        self.mistakes: list[Mistake] = []

    def fill(self, data: Any, path: KeyPath) -> Any:
        match data:
            case str() if _is_command(path) and _PLACEHOLDER.search(data):
                # Split first, so that spaces and quotes in a value stay inside its word.
                with suppress(ValueError):  # the key's own check reports an unclosed quote
                    return self.fill(shlex.split(_PLACEHOLDER.sub(r"{{\1}}", data)), path)
            case str():
                return _PLACEHOLDER.sub(lambda found: self._value(found[1], path), data)
            case list():
                return [self.fill(item, (*path, index)) for index, item in enumerate(data)]
            case dict():
                return self._mapping(data, path)
        return data

    def _mapping(self, data: Mapping[str, Any], path: KeyPath) -> dict[str, Any]:
        mapping = {}
        for typed, value in data.items():
            key = _PLACEHOLDER.sub(lambda found: self._value(found[1], path), typed)
            if key in mapping:
                self.mistakes.append(Mistake((*path, typed), f'repeats the key "{key}"'))
            mapping[key] = self.fill(value, (*path, typed))
        return mapping

    def _value(self, name: str, path: KeyPath) -> str:
        if name not in self._values:
            cause = f'there is no parameter "{name}".{suggest(name, self._values)}'
            self.mistakes.append(Mistake(path, cause))
        self.used.add(name)
        return self._values.get(name, "")


def _is_command(path: KeyPath) -> bool:
    match path:
        case ("events", _, "submit" | "run", _, key):
            return key in _COMMAND_KEYS
    return False
