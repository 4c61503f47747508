"""Users' files, read with the keys that the services add."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sledge.errors import InputError, KeyPath, Mistake
from sledge.esp import Problem
from sledge.services import SERVICES
from sledge.testbed import Reader, Scope, Slice, Testbed, read_document, read_text
from sledge.testbed.document import MAX_BYTES

KINDS = {name: service.slice_kind for name, service in SERVICES.items()}
SECTIONS = [service.section for service in SERVICES.values() if service.section]

_PROBLEM_SCALE = 100
"""A problem may be this many times larger than a testbed file: a million nodes or so."""


def load_testbed(path: str | Path) -> Testbed:
    """Read and check a testbed file, offline. An InputError lists all of its mistakes."""
    document = read_document(Path(path))
    scope = Scope(folder=document.path.parent)
    scope.names["service"].update(SERVICES)
    scope.names["radio role"].update(name for name, each in SERVICES.items() if each.step is None)
    reader = Reader(scope, KINDS)
    testbed = reader.testbed(document.path.resolve(), document.data, SECTIONS)
    document.refuse([*reader.mistakes, *(_mistakes(testbed) if testbed else ())])
    assert testbed
    return testbed


def read_slices(testbed: Testbed, data: object, path: KeyPath = ()) -> dict[str, Slice]:
    """Check slices by name, given as in a file, for a testbed. Mistakes' keys start with `path`."""
    reader = Reader(replace(testbed.scope, suggestions={}), KINDS)
    slices = reader.slices(data, path)
    for name, each in slices.items():
        reader.mistakes += (
            replace(found, path=(*path, *found.path[1:]))
            if found.path[:1] == ("slices",)
            else Mistake((*path, name), f"the testbed cannot serve it: {found}")
            for found in _mistakes(replace(testbed, slices={name: each}))
        )
    if reader.mistakes:
        raise InputError(*reader.mistakes)
    return slices


def with_slices(testbed: Testbed, slices: Mapping[str, Slice | Mapping[str, Any]]) -> Testbed:
    """The testbed with these slices instead of its own. Each may be given as in a file."""
    typed = {name: dict(each) for name, each in slices.items() if not isinstance(each, Slice)}
    read = read_slices(testbed, typed, ("slices",))
    return replace(
        testbed,
        slices={
            name: each if isinstance(each, Slice) else read[name] for name, each in slices.items()
        },
    )


def _mistakes(testbed: Testbed) -> list[Mistake]:
    return [mistake for service in SERVICES.values() for mistake in service.mistakes(testbed)]


def load_problem(path: str | Path) -> Problem:
    """Read and check a bare problem, as JSON or YAML."""
    text = read_text(Path(path), MAX_BYTES * _PROBLEM_SCALE)
    try:
        # JSON is YAML, but a large problem is read far faster this way. Only a file with
        # mistakes takes the slow way as well, which knows their lines.
        return Problem.from_dict(json.loads(text, object_pairs_hook=_unrepeated))
    except (ValueError, RecursionError, InputError):
        document = read_document(Path(path), _PROBLEM_SCALE)
    try:
        problem = Problem.from_dict(_with_numbers(document.data))
    except InputError as error:
        document.refuse(error.mistakes)
        raise
    document.refuse(())
    return problem


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(mapping := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return mapping


def _with_numbers(data: Any, key: str = "") -> Any:
    """Turn the text under a problem's keys into numbers and booleans, except for its names."""
    if isinstance(data, dict):
        by_name = key in ("demand", "claims", "idle", "steps", "pools")
        return {k: _with_numbers(value, "" if by_name else k) for k, value in data.items()}
    if isinstance(data, list):
        return [_with_numbers(item, key) for item in data]
    names = ("name", "cluster", "type", "types", "resources", "node", "device", "barred")
    if not isinstance(data, str) or key in names:
        return data
    for convert in (int, float):
        try:
            return convert(data)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(data.lower(), data)
