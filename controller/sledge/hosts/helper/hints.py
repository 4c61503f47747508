"""The names that the helper needs from `typing`, whose import would be a tenth of its start.

A type checker sees the real ones. A running helper gets stand-ins, since it checks no type.
"""

from collections import namedtuple

__all__ = ["IO", "TYPE_CHECKING", "Any", "Dict", "List", "NamedTuple", "Protocol", "Tuple"]

TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import IO, Any, Dict, List, NamedTuple, Protocol, Tuple
else:

    class _AnyType:
        def __class_getitem__(cls, _):
            return cls

    class _Fields(type):
        """Turns a class that has only fields and their defaults into a named tuple."""

        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = body["__annotations__"]
            defaults = [body[field] for field in fields if field in body]
            return namedtuple(name, fields, defaults=defaults, module=body["__module__"])

    IO = Any = Dict = List = Protocol = Tuple = _AnyType
    NamedTuple = _Fields("NamedTuple", (), {})
