"""Encode units as the versioned JSON that hosts store, and that containers carry in a label."""

import json
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import get_args
from weakref import WeakValueDictionary

from pydantic import TypeAdapter

from sledge.hosts.helper.records import MALFORMED, VERSION, version_of
from sledge.hosts.helper.redaction import redact
from sledge.hosts.units import Command, Container, Process, Unit, as_fields

FILES_VARIABLE = "SLEDGE_FILES"
"""Holds a container's `files`, which may name a password and so stay out of its label."""

_KINDS = {each.kind: each for each in get_args(Unit)}
_decoded: WeakValueDictionary[str, Unit] = WeakValueDictionary()
"""A cache, since every sample brings the same records again."""
_building = threading.Lock()


def encode(unit: Unit) -> str:
    if isinstance(unit, Container):  # labels show in every listing
        argv, command = (tuple(map(redact, words)) for words in (unit.argv, unit.command))
        env = dict.fromkeys(unit.env, "")
        unit = replace(unit, argv=argv, command=command, env=env, files={}, rentals={})
    return json.dumps({"version": VERSION, "digest": unit.digest, "unit": unit}, default=as_fields)


def decode(record: str) -> Unit | None:
    """None if the record is damaged or has another version. An error would quote its secrets."""
    if (unit := _decoded.get(record)) is None and version_of(record) == VERSION:
        try:
            fields = json.loads(record)["unit"]
            unit = _decoded[record] = _adapter(fields["kind"]).validate_python(fields)
        except MALFORMED:
            return None
    return unit


def completed(
    unit: Container, argv: Sequence[str] | None, command: Sequence[str] | None, env: Sequence[str]
) -> Container:
    """A container from its label, with what `encode` kept out of it.

    Docker's own settings include the image's, so only those that the label names are taken.
    """
    variables = dict(each.partition("=")[::2] for each in env)
    files = {}
    if FILES_VARIABLE not in unit.env:
        with suppress(*MALFORMED):  # any image may set a variable of that name
            files = dict(json.loads(variables.get(FILES_VARIABLE, "{}")))
    return replace(
        unit,
        argv=unit.argv and tuple(argv or unit.argv),
        command=unit.command and tuple(command or unit.command),
        env={name: variables.get(name, "") for name in unit.env},
        files=files if unit.argv else {},
    )


def placeholder(node: str, name: str) -> Process:
    """Stands for a unit whose record cannot be read, so that it can be listed and stopped."""
    return Process(node=node, name=name, service="", program=name, command=Command(()))


def _adapter(kind: str) -> TypeAdapter[Unit]:
    with _building:  # or each host's thread would build its own, at 10 ms each
        return _build_adapter(kind)


@cache
def _build_adapter(kind: str) -> TypeAdapter[Unit]:
    return TypeAdapter(_KINDS[kind])
