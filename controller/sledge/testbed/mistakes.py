"""Turn pydantic's errors into mistakes that say where they are, in plain words."""

from collections.abc import Iterator

from pydantic import ValidationError

from sledge.errors import KeyPath, Mistake
from sledge.testbed.fields import Scope

UNKNOWN = "is not a known key."
CAUSES = {
    "missing": "is missing",
    "model_type": "should be a mapping of keys to values",
    "dict_type": "should be a mapping of keys to values",
    "tuple_type": "should be a list",
    "string_type": "should be a single value",
    "bool_parsing": "should be true or false",
    "bool_type": "should be true or false",
}


def mistakes_in(error: ValidationError, path: KeyPath, scope: Scope) -> Iterator[Mistake]:
    """The mistakes of a value that was read at `path`."""
    for each in error.errors():
        place = (*path, *(key for key in each["loc"] if key != "[key]"))
        if each["type"] == "extra_forbidden":
            yield Mistake(place, UNKNOWN + scope.suggestions[str(place[-1])])
        else:
            message = each["msg"].removeprefix("Value error, ").removeprefix("Input ")
            yield Mistake(place, CAUSES.get(each["type"], message))
