"""A JSON Schema of the testbed file, for editors, generated from the models."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from sledge.testbed.fields import Model
from sledge.testbed.model import Node, Section, Slice, TopLevel
from sledge.testbed.tenants import tenant_model


class _EditorSchema(GenerateJsonSchema):
    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        # An editor's YAML takes an IMSI, or a node called 007, for a number.
        return {"type": ["string", "number"]}

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        generated = super().function_before_schema(schema)
        is_amount = {"type": "number"} in generated.get("anyOf", ())
        return {"type": ["string", "number"]} if is_amount else generated

    def sort(self, value: JsonSchemaValue, parent_key: str | None = None) -> JsonSchemaValue:
        return dict(_without_bounds(super().sort(value, parent_key)))

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def encode_default(self, dft: Any) -> Any:
        return {} if isinstance(dft, Model) else super().encode_default(dft)


def json_schema(
    kinds: Mapping[str, type[Slice]], sections: Sequence[type[Section]]
) -> dict[str, Any]:
    """Build a schema of keys and types. Only `validate` checks units and references to names."""
    tenant = tenant_model(kinds)
    models: list[type[Model]] = [TopLevel, Node, tenant, *sections, *kinds.values()]
    references, schema = models_json_schema(
        [(model, "validation") for model in models], schema_generator=_EditorSchema
    )
    definitions = schema["$defs"]

    def reference(model: type[Model]) -> JsonSchemaValue:
        return references[model, "validation"]

    def named(value: JsonSchemaValue) -> JsonSchemaValue:
        return {"type": ["object", "null"], "additionalProperties": value}

    for model in (TopLevel, Node):
        definition = definitions[model.__name__]
        definition["properties"] |= {section.key: reference(section) for section in sections}
        definition["patternProperties"] = {"^x-": {}}
    by_service = [
        {"if": {"properties": {"service": {"const": name}}}, "then": reference(kind)}
        for name, kind in kinds.items()
    ]
    a_slice = {
        "required": ["service"],
        "properties": {"service": {"enum": list(kinds)}},
        "allOf": by_service,
    }
    root = definitions.pop(TopLevel.__name__)
    root["properties"] |= {
        "nodes": named(reference(Node)),
        "slices": named(a_slice),
        "tenants": named(reference(tenant)),
    }
    return {
        "$schema": _EditorSchema.schema_dialect,
        **root,
        "title": "sledge-ctl testbed",
        "description": "A testbed file, version 1.",
        "$defs": definitions,
    }


def _without_bounds(schema: Any) -> Any:
    """Remove the bounds of amounts, which pydantic writes under keys that JSON Schema lacks."""
    if isinstance(schema, list):
        return [_without_bounds(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    return {k: _without_bounds(v) for k, v in schema.items() if k not in ("ge", "gt", "le", "lt")}
