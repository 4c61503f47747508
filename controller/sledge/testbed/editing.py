"""Change values in a YAML file, and keep all of its other text: comments, layout and anchors."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from sledge.errors import InputError, Mistake
from sledge.testbed.document import Document, parse_document, read_text

_PLAIN = re.compile(r"[A-Za-z0-9][A-Za-z0-9_. -]*(?<! )")
_CONTENT = (
    yaml.ScalarToken,
    yaml.AliasToken,
    yaml.ValueToken,
    yaml.FlowMappingEndToken,
    yaml.FlowSequenceEndToken,
)

_Entry = tuple[yaml.Node, yaml.Node]  # a key and its value


def rewrite(path: Path, data: Mapping[str, Any], check: Callable[[Document], object]) -> None:
    """Edit a file until it reads as `data`. It is replaced only if `check` accepts the result.

    `data` is like `Document.data`, so its scalars are text. Editing an anchored value changes its
    aliases too. Those then differ from `data` in turn, and are given their old value in full.
    """
    text, wanted = read_text(path), _without_nulls(data)
    document = parse_document(text, path)
    while (present := _without_nulls(document.data)) != wanted:
        try:
            text = _Editor(text).edit(present, wanted)
            document = parse_document(text, path)
        except (InputError, yaml.YAMLError):
            cause = (
                "cannot be edited, since a value that would change has an anchor. Edit it by hand"
            )
            raise InputError(Mistake((), cause, str(path))) from None
    check(document)
    try:
        _replace(path.resolve(), text)
    except OSError as error:
        raise InputError(Mistake((), f"cannot be written: {error.strerror}", str(path))) from None


def _replace(path: Path, text: str) -> None:
    """Replace a file at once. Keep its line ends, and its mode, since it may hold SIM keys."""
    newline = "\r\n" if b"\r\n" in path.read_bytes() else "\n"
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        new = Path(folder, path.name)
        with new.open("w", encoding="utf-8", newline=newline) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(path, new)
        new.replace(path)


def _without_nulls(data: Any) -> Any:
    """`data` without the keys that are null, which count as left out."""
    if not isinstance(data, Mapping):
        return data
    return {key: _without_nulls(value) for key, value in data.items() if value is not None}


def flow_style(data: Any) -> str:
    """`data`, whose scalars are text, as YAML on one line."""
    if isinstance(data, Mapping):
        entries = (f"{flow_style(key)}: {flow_style(value)}" for key, value in data.items())
        return f"{{{', '.join(entries)}}}"
    if isinstance(data, list):
        return f"[{', '.join(map(flow_style, data))}]"
    plain = data is not None and _PLAIN.fullmatch(data) and data.lower() != "null"
    return str(data) if plain else json.dumps(data, ensure_ascii=False)


class _Editor:
    """Makes one edit to a text, by the positions that PyYAML gives its nodes and tokens."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._spans = [
            (token.start_mark.index, token.end_mark.index)
            for token in yaml.scan(text)
            if isinstance(token, _CONTENT) and token.start_mark and token.end_mark
        ]
        """Where each token begins and ends in the text."""

    def edit(self, present: Any, wanted: Any) -> str:
        """The text with the first difference between `present` and `wanted` mended."""
        root = next(n for n in yaml.compose_all(self._text) if isinstance(n, yaml.MappingNode))
        edited = self._edit(root, present, wanted)
        assert edited, "a top-level key cannot be removed"
        return edited

    def _edit(self, mapping: yaml.MappingNode, present: Any, wanted: Any) -> str | None:
        """Likewise within one mapping. None means that it has to be written anew as a whole."""
        own: dict[str, _Entry] = {key.value: (key, value) for key, value in mapping.value}
        if surplus := [key for key in present if key not in wanted]:
            if surplus[0] not in own:  # it comes from a merge, which a null overrides
                return self._append(mapping, surplus[0], None)
            if new := [key for key in wanted if key not in present and key not in own]:
                return self._overwrite(mapping, own[surplus[0]], new[0], wanted[new[0]])
            return None
        key = next(key for key in wanted if present.get(key) != wanted[key])
        if key not in own:
            return self._append(mapping, key, wanted[key])
        name, value = own[key]
        is_alias = value.start_mark.index < name.start_mark.index
        if isinstance(value, yaml.MappingNode) and value.value and not is_alias:
            edited = self._edit(value, present[key], wanted[key])
        else:
            edited = None
        return edited or self._overwrite(mapping, own[key], key, wanted[key])

    def _overwrite(self, mapping: yaml.MappingNode, entry: _Entry, key: str, value: Any) -> str:
        """Put a key and value in an entry's place. Comments inside it go on the lines above."""
        start, end = entry[0].start_mark.index, self._end_of(mapping, entry)
        inside = [span for span in self._spans if start <= span[0] < end]
        between = (self._text[left:right] for (_, left), (right, _) in pairwise(inside))
        comments = [comment for gap in between for comment in re.findall("#.*", gap)]
        lines = [*comments, f"{flow_style(key)}: {flow_style(value)}"]
        new = f"\n{' ' * entry[0].start_mark.column}".join(lines)
        return self._text[:start] + new + self._text[end:]

    def _append(self, mapping: yaml.MappingNode, key: str, value: Any) -> str:
        new = f"{flow_style(key)}: {flow_style(value)}"
        end = self._end_of(mapping, mapping.value[-1])
        if mapping.flow_style:
            return f"{self._text[:end]}, {new}{self._text[end:]}"
        end = f"{self._text}\n".index("\n", end - 1)  # past any comment on that line
        indent = " " * mapping.value[0][0].start_mark.column
        return f"{self._text[:end]}\n{indent}{new}{self._text[end:]}"

    def _end_of(self, mapping: yaml.MappingNode, entry: _Entry) -> int:
        """Where an entry's text ends. PyYAML has a block end past the comments that follow it."""
        starts = [key.start_mark.index for key, _ in mapping.value]
        starts.append(mapping.end_mark.index - bool(mapping.flow_style))
        limit = next(start for start in starts if start > entry[0].start_mark.index)
        return max(end for _, end in self._spans if end <= limit)
