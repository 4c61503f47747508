"""Describes the fields of JSON, from a document or from a JSON Schema.

In an item, `[]` stands for the entries of a list, and `*` for a name that the user chose.
"""

import json
from functools import reduce
from operator import getitem

from tests.release.description import REQUIRED

_NAMES_IN_FILES = {
    *("edge", "spare", "desk", "drained", "viewer", "d1", "d2", "d3"),
    *("ls", "vs", "tc", "cc", "big", "soft", "film", "web", "job", "later", "mine", "ahead"),
}
_TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def describe_document(description, item, value):
    description.add(item, _TYPES.get(type(value)))
    if isinstance(value, dict):
        for key, each in value.items():
            describe_document(description, f"{item} {'*' if key in _NAMES_IN_FILES else key}", each)
    elif isinstance(value, list):
        for each in value:
            describe_document(description, f"{item} []", each)


def describe_schema(description, item, schema, root=None, required=REQUIRED):
    """`root` is where references lead, and `required` is the fact to note of a required key."""
    root = root or schema

    def descend(word, child):
        if isinstance(child, dict):
            describe_schema(description, f"{item} {word}".strip(), child, root, required)

    types = schema.get("type", [])
    choices = [schema["const"]] if "const" in schema else schema.get("enum", [])
    description.add(
        item,
        *([types] if isinstance(types, str) else types),
        *(f"may be {choice}" for choice in choices),
        schema.get("default", {}) != {} and f"default {json.dumps(schema['default'])}",
    )
    if "$ref" in schema:
        descend("", reduce(getitem, schema["$ref"].split("/")[1:], root))
    for branch in (each for key in ("anyOf", "oneOf", "allOf") for each in schema.get(key, ())):
        service = branch.get("if", branch).get("properties", {}).get("service", {}).get("const")
        descend(f"service={service}" if service else "", branch.get("then", branch))
    for key, child in schema.get("properties", {}).items():
        description.add(f"{item} {key}", key in schema.get("required", ()) and required)
        descend(key, child)
    for pattern, child in schema.get("patternProperties", {}).items():
        descend(pattern, child)
    descend("*", schema.get("additionalProperties"))
    descend("[]", schema.get("items"))
