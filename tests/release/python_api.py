"""Describes the public Python API of whichever `sledge` is imported.

A class is described under the public name that leads to it, never under its own name or module,
so private modules and types are free to move.
"""

import dataclasses
import dis
import enum
import inspect
import typing
from collections.abc import Mapping
from functools import cached_property
from importlib import import_module

from pydantic import BaseModel

from tests.release.description import REQUIRED, Description

PACKAGES = "esp testbed hosts services control telemetry replay experiments".split()  # noqa: SIM905
IMPORTED_IN_THE_MANUAL = {
    "sledge.cli": ["main", "run"],  # which installed scripts call
    "sledge.esp.virtual": ["virtualise"],
    "sledge.services.service": ["usable_cpus"],
    "sledge.testbed": ["quantities"],
    "sledge.testbed.fields": ["Cluster", "Megabytes"],
    "sledge.testbed.model": ["Port"],
}
_PROTOCOL_METHODS = {"__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__"}


def describe(released):
    """A class with several names is described under the first, and wherever a release has it."""
    public = dict(_public_names())
    description, seen = Description(), set()

    def is_due(item, cls):
        due = cls not in seen or any("class" in each.get(item, ()) for each in released)
        seen.add(cls)
        return due

    for item, value in public.items():
        description.add(item)
        if inspect.isclass(value) and not typing.get_origin(value):
            if is_due(item, value):
                _describe_class(description, item, value, public)
            else:
                description.add(item, *(f"is {name}" for name in _names_of(value, public, item)))
        else:
            _describe_value(description, item, value)

    # Of a class that is only reached through an attribute, only the members' names are held.
    reached = [*_unannotated_types(public)]
    for item, value in public.items():
        if "class" in description[item]:
            reached += _attribute_types(item, value)
    for item, cls in reached:
        if is_due(item, cls):
            description.add(item, "class")
            for name in _members(cls):
                description.add(f"{item} .{name}")
    return description


def _public_names():
    modules = ["sledge", *(f"sledge.{package}" for package in PACKAGES)]
    exported = [(module, import_module(module).__all__) for module in modules]
    for module, names in [*exported, *IMPORTED_IN_THE_MANUAL.items()]:
        imported = __import__(module, fromlist=names)  # as `from module import names` does
        yield from ((f"{module}.{name}", getattr(imported, name)) for name in names)


def _names_of(cls, public, other_than=None):
    return [name for name, value in public.items() if value is cls and name != other_than]


def _describe_value(description, item, value):
    if inspect.ismodule(value):
        for name in filter(str.isupper, dir(value)):
            if _is_public(name):
                description.add(f"{item} .{name}")
    elif isinstance(value, Mapping):
        description.add(item, *(f"has {key}" for key in value))
    elif typing.get_origin(value) is typing.Literal:
        description.add(item, *(f"may be {choice}" for choice in typing.get_args(value)))
    elif inspect.isroutine(value):
        _describe_arguments(description, item, inspect.signature(value).parameters.values())
    elif isinstance(value, str | int | float):
        description.add(item, f"equals {value!r}")


def _describe_class(description, item, cls, public):
    bases = [name for base in cls.__mro__[1:] for name in _names_of(base, public)]
    bases += [base.__name__ for base in (Exception, tuple, str) if issubclass(cls, base)]
    description.add(item, "class", *(f"extends {name}" for name in bases))

    if issubclass(cls, enum.Enum):
        for member in cls:
            description.add(f"{item} .{member.name}", f"equals {member.value!r}")
    elif issubclass(cls, BaseModel):
        for name, field in cls.model_fields.items():
            facts = [REQUIRED] if field.is_required() else _default_facts(field.default)
            description.add(f"{item} ({name})", "by keyword", *facts)
    elif not getattr(cls, "_is_protocol", False) and {"__init__", "__new__"} & {*_own(cls)}:
        _describe_arguments(description, item, inspect.signature(cls).parameters.values())

    for name in _members(cls):
        member = f"{item} .{name}"
        # An abstract member is one that a user's subclass must have.
        description.add(member, name in getattr(cls, "__abstractmethods__", ()) and REQUIRED)
        found = inspect.getattr_static(cls, name, None)
        if isinstance(found, classmethod | staticmethod):
            _describe_value(description, member, getattr(cls, name))
        elif inspect.isfunction(found) and not name.startswith("__"):
            _, *arguments = inspect.signature(found).parameters.values()
            _describe_arguments(description, member, arguments)


def _describe_arguments(description, item, arguments):
    description.add(item, "callable")
    for position, each in enumerate(arguments):
        if each.kind is each.VAR_POSITIONAL:
            description.add(f"{item} (*)", f"position {position}")
        elif each.kind is each.VAR_KEYWORD:
            description.add(f"{item} (**)")
        else:
            description.add(
                f"{item} ({each.name})",
                each.kind is not each.KEYWORD_ONLY and f"position {position}",
                each.kind is not each.POSITIONAL_ONLY and "by keyword",
                *([REQUIRED] if each.default is each.empty else _default_facts(each.default)),
            )


def _default_facts(value):
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    is_plain = value is None or type(value) in (bool, int, float, str)
    return [f"default {value!r}"] if is_plain else []


def _is_public(name):
    return not name.startswith("_") or name in _PROTOCOL_METHODS


def _own_classes(cls):
    return [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "sledge"]


def _own(cls):
    """The attributes that sledge defines on a class, and not those that a library gives it."""
    return {name: each for base in _own_classes(cls)[::-1] for name, each in vars(base).items()}


def _members(cls):
    names = set(_own(cls))
    for base in _own_classes(cls):
        names |= set(inspect.get_annotations(base))
        if inspect.isfunction(init := vars(base).get("__init__")):
            steps = dis.get_instructions(init)
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    if issubclass(cls, BaseModel):
        hooks = cls.__pydantic_decorators__
        names -= {*hooks.field_validators, *hooks.model_validators, *dir(BaseModel)}
    return sorted(filter(_is_public, names))


def _attribute_types(item, cls):
    """The classes of sledge that the fields and properties of `cls` are annotated with."""
    hints = {}
    if issubclass(cls, BaseModel):
        hints = {name: field.annotation for name, field in cls.model_fields.items()}
    elif dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
        hints = typing.get_type_hints(cls)
    for name, member in _own(cls).items():
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            hints[name] = inspect.get_annotations(getter).get("return")
    for name in filter(_is_public, hints):
        yield from ((f"{item} .{name}", each) for each in _classes_in(hints[name]))


def _classes_in(hint):
    if arguments := typing.get_args(hint):
        return [each for argument in arguments for each in _classes_in(argument)]
    return [hint] if inspect.isclass(hint) and _own_classes(hint) else []


def _unannotated_types(public):
    """The classes that the manual reaches by other ways than an annotated attribute."""
    yield "sledge.InputError .mistakes", type(public["sledge.InputError"]("any").mistakes[0])
    samples = public["sledge.replay.Run"].samples
    yield "sledge.replay.Run .samples returns", typing.get_type_hints(samples)["return"]
