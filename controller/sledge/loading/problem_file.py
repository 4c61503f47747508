"""Read a bare problem from a JSON or YAML file, with errors that name the line."""

import json
from pathlib import Path
from typing import Any

from sledge.errors import InputError
from sledge.esp import Problem
from sledge.testbed import read_document, read_text
from sledge.testbed.document import MAX_BYTES

_PROBLEM_SCALE = 100
"""A problem may be this many times larger than a testbed file: a million nodes or so."""
_KEYS_OF_NAMES = (
    "name", "cluster", "clusters", "type", "types", "resources", "node", "device", "barred",
    "excluded_nodes",
)  # fmt: skip


def load_problem(path: str | Path) -> Problem:
    """Read and check a bare problem, as JSON or YAML."""
    text = read_text(Path(path), MAX_BYTES * _PROBLEM_SCALE)
    try:
        # The JSON parser is far faster. YAML, and JSON with mistakes, go to the YAML parser,
        # which knows each value's line.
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
    if not isinstance(data, str) or key in _KEYS_OF_NAMES:
        return data
    for convert in (int, float):
        try:
            return convert(data)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(data.lower(), data)
