"""Reads a YAML file into plain data, and keeps the line of each value for error messages.

Every scalar stays the text that was typed: YAML 1.1 would turn an IMSI into an octal number and a
node called `no` into False, and the text cannot be recovered afterwards.
"""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from sledge.errors import InputError, KeyPath, Mistake

MAX_BYTES = 4_000_000
MAX_DEPTH = 32
MAX_VALUES = 500_000
"""The most values in a file, counted with its aliases expanded."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ESCAPED_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_NULLS = {"", "~", "null", "Null", "NULL"}
_SIM_KEY = re.compile(r"[0-9A-Fa-f]{24,}")
_SYNTAX_HINTS = {
    r"^ *\t": "is indented with a tab. YAML needs spaces",
    r"^ *\xa0|:\xa0": "has a no-break space, as pasted from a page. YAML needs plain spaces",
    r"^```": "is a Markdown fence, as pasted from a page. Remove it",
}
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

log = logging.getLogger(__name__)


@dataclass
class _Value:
    """Data, with the line of each of its parts and its size and depth once aliases are expanded."""

    data: Any
    line: int
    parts: dict[str | int, "_Value"] = field(default_factory=dict)
    size: int = 1
    depth: int = 0


@dataclass(frozen=True)
class Document:
    """A parsed YAML file, which can tell the line of each of its keys."""

    path: Path
    mistakes: tuple[Mistake, ...]
    """The mistakes that did not stop the parser, such as repeated keys."""
    _root: _Value

    @property
    def data(self) -> Any:
        return self._root.data

    def refuse(self, mistakes: Iterable[Mistake]) -> None:
        """Raise an InputError with these mistakes and the parser's, in line order, if any exist."""
        if placed := self._in_line_order([*self.mistakes, *mistakes]):
            raise InputError(*placed)

    def warn(self, mistakes: Iterable[Mistake]) -> None:
        """Log each of these mistakes as a warning, with its file and line."""
        for mistake in self._in_line_order(mistakes):
            log.warning("%s", mistake)

    def _in_line_order(self, mistakes: Iterable[Mistake]) -> list[Mistake]:
        distinct = dict.fromkeys(map(self.place, mistakes))
        return sorted(distinct, key=lambda mistake: (mistake.file, mistake.line or 0))

    def place(self, mistake: Mistake) -> Mistake:
        """The mistake with this file, and the line of its key."""
        value = self._root
        for key in mistake.path:
            if key not in value.parts:
                break
            value = value.parts[key]
        # Mask SIM keys: a missing colon can turn one into the name of an unknown setting.
        path = tuple(_SIM_KEY.sub("…", k) if isinstance(k, str) else k for k in mistake.path)
        cause = _SIM_KEY.sub("…", mistake.cause)
        if mistake.file:
            return replace(mistake, path=path, cause=cause)
        return Mistake(path, cause, str(self.path), mistake.line or value.line)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a user's file, in whichever encoding and with whichever line ends it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(Mistake((), f"cannot be read: {error.strerror}", str(path))) from None
    if len(raw) > max_bytes:
        raise InputError(Mistake((), f"is over the limit of {max_bytes / 1e6:g} MB", str(path)))
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Read only the invalid bytes as Windows-1252, since two editors may have mixed encodings.
        text = raw.decode("utf-8-sig", "surrogateescape").translate(_ESCAPED_AS_WINDOWS_1252)
        if not re.sub(r"#.*", "", text).isascii():
            log.warning("%s is not UTF-8, so its accents were read as Windows-1252", path)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_document(path: Path, scale: int = 1) -> Document:
    """Read the one YAML document in a file. `scale` multiplies the limits on its size."""
    return parse_document(read_text(path, MAX_BYTES * scale), path, scale)


def parse_document(text: str, path: Path, scale: int = 1) -> Document:
    """Parse `text` as the contents of the file at `path`."""
    builder = _ValueBuilder(yaml.parse(text, _PARSER), MAX_VALUES * scale)
    try:
        root = builder.document()
    except yaml.MarkedYAMLError as error:
        fatal = _syntax_mistake(error, text.split("\n"))
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(error.character)), 0)) + 1
        fatal = Mistake((), "has a control character. Is this a text file?", line=line)
    except InputError as error:
        [fatal] = error.mistakes
    else:
        return Document(path, tuple(builder.mistakes), root)
    raise InputError(*(replace(m, file=str(path)) for m in [*builder.mistakes, fatal]))


def _syntax_mistake(error: yaml.MarkedYAMLError, lines: list[str]) -> Mistake:
    # PyYAML's own message quotes the line, which may hold a SIM key.
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    for suspect in (index, max(index - 1, 0)):  # the parser may stumble only on the next line
        for pattern, cause in _SYNTAX_HINTS.items():
            if re.search(pattern, lines[suspect]):
                return Mistake((), cause, line=suspect + 1)
    cause = f"is not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        cause += f", {error.context} from line {error.context_mark.line + 1}"
    return Mistake((), cause, line=index + 1)


class _ValueBuilder:
    """Builds values from parser events, so that limits hold before anything is expanded."""

    def __init__(self, events: Iterator[Any], max_values: int) -> None:
        self._events = events
        self._max_values = max_values
        self._anchors: dict[str, _Value] = {}
        self.mistakes: list[Mistake] = []

    def document(self) -> _Value:
        root = _Value(None, 1)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), ())
                if root.data is None:
                    root = value
                elif value.data is not None:
                    raise _fatal(value.line, "starts a second document. A file holds only one")
        return root

    def _value(self, event: Any, path: KeyPath) -> _Value:
        line = event.start_mark.line + 1
        is_alias = isinstance(event, yaml.AliasEvent)
        aliased = self._anchors.get(event.anchor) if is_alias else None
        if is_alias and not aliased:
            raise _fatal(line, f"*{event.anchor} comes before the end of any &{event.anchor}")
        if len(path) + (aliased.depth if aliased else 0) > MAX_DEPTH:
            raise _fatal(line, f"is nested more than {MAX_DEPTH} levels deep")
        if aliased:
            return aliased
        if isinstance(event, yaml.ScalarEvent):
            is_null = event.implicit[0] and event.value in _NULLS
            value = _Value(None if is_null else event.value, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            parts = self._items(path)
            value = _Value([part.data for part in parts.values()], line, parts)
        else:
            parts = self._entries(path)
            value = _Value({key: part.data for key, part in parts.items()}, line, parts)
        value.size += sum(part.size for part in value.parts.values())
        value.depth = 1 + max((part.depth for part in value.parts.values()), default=-1)
        if value.size > self._max_values:
            raise _fatal(line, f"holds over {self._max_values:,} values once aliases are expanded")
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _items(self, path: KeyPath) -> dict[str | int, _Value]:
        items: dict[str | int, _Value] = {}
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items[len(items)] = self._value(event, (*path, len(items)))
        return items

    def _entries(self, path: KeyPath) -> dict[str | int, _Value]:
        own: dict[str | int, _Value] = {}
        merged: dict[str | int, _Value] = {}
        number_ended_at = None
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            named = self._value(event, (*path, ""))
            key = event.value if isinstance(event, yaml.ScalarEvent) else named.data
            if not isinstance(key, str):
                hint = '. Put "{{ NAME }}" in quotes' if isinstance(key, dict) else ""
                raise _fatal(named.line, f"has a list or mapping where a key should be{hint}")
            value_event = next(self._events)
            value = self._value(value_event, (*path, key))
            # Inside braces, YAML reads {d1: 1,5} as d1: 1 and an empty key called 5.
            split = number_ended_at == event.start_mark.index - 1 and key[:1].isdigit()
            if split and value.data is None:
                cause = "has a comma inside a number. Write 1.5 or 1500, not 1,5 or 1,500"
                self.mistakes.append(Mistake(path, cause, line=named.line))
            elif key == "<<" and event.implicit[0]:
                merged = self._merged(value, named.line) | merged
            elif key in own:
                cause = f"is repeated. It is first set on line {own[key].line}"
                self.mistakes.append(Mistake((*path, key), cause, line=named.line))
            else:
                own[key] = replace(value, line=named.line)
            is_number = isinstance(value.data, str) and value.data[-1:].isdigit()
            number_ended_at = value_event.end_mark.index if is_number else None
        return merged | own

    @staticmethod
    def _merged(value: _Value, line: int) -> dict[str | int, _Value]:
        sources = list(value.parts.values()) if isinstance(value.data, list) else [value]
        if not all(isinstance(source.data, dict) for source in sources):
            raise _fatal(line, "<< can only merge a mapping, or a list of mappings")
        return {key: part for source in reversed(sources) for key, part in source.parts.items()}


def _fatal(line: int, cause: str) -> InputError:
    return InputError(Mistake((), cause, line=line))
