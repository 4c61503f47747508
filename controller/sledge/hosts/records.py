"""Encode units as the versioned JSON that hosts store, and that containers carry in a label."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Annotated
from weakref import WeakValueDictionary

from pydantic import Field, TypeAdapter

from sledge.hosts.helper.records import MALFORMED, VERSION, version_of
from sledge.hosts.helper.redaction import redact
from sledge.hosts.units import Command, Container, Process, Unit, as_fields

FILES_VARIABLE = "SLEDGE_FILES"
"""Holds a container's `files`, which may name a password and so stay out of its label."""

_UNIT: TypeAdapter[Unit] = TypeAdapter(Annotated[Unit, Field(discriminator="kind")])
_decoded: WeakValueDictionary[str, Unit] = WeakValueDictionary()
"""The units decoded so far, by record. Every sample brings the same records again."""


def encode(unit: Unit) -> str:
    if isinstance(unit, Container):  # labels show in every listing
        argv, command = (tuple(map(redact, words)) for words in (unit.argv, unit.command))
        env = dict.fromkeys(unit.env, "")
        unit = replace(unit, argv=argv, command=command, env=env, files={}, rentals={})
    return json.dumps({"version": VERSION, "digest": unit.digest, "unit": unit}, default=as_fields)


def decode(record: str) -> Unit | None:
    """Parse a record, or return None if that fails, since an error might quote its secrets."""
    if (unit := _decoded.get(record)) is None and version_of(record) == VERSION:
        try:
            unit = _decoded[record] = _UNIT.validate_python(json.loads(record)["unit"])
        except MALFORMED:
            return None
    return unit


def completed(
    unit: Container, argv: Sequence[str] | None, command: Sequence[str] | None, env: Sequence[str]
) -> Container:
    """Add to a container read from its label the secrets that `encode` left out.

    Docker's own settings include the image's, so only those that the label names are taken.
    """
    variables = dict(each.partition("=")[::2] for each in env)
    files = {}
    if not (unit.isolation or FILES_VARIABLE in unit.env):  # an isolated one is given no files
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
    """A stand-in for a unit whose record cannot be read, so that it can be listed and stopped."""
    return Process(node=node, name=name, service="", program=name, command=Command(()))
