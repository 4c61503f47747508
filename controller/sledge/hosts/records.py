"""Units as the versioned JSON that hosts keep, and that containers carry in a label."""

import json
from functools import cache
from typing import Annotated
from weakref import WeakValueDictionary

from pydantic import Field, TypeAdapter

from sledge.errors import HostError
from sledge.hosts.units import Unit, as_fields

VERSION = 1

_decoded: WeakValueDictionary[str, Unit] = WeakValueDictionary()
"""Every sample brings the same records again, and the last one still holds their units."""


def encode(unit: Unit) -> str:
    return json.dumps({"version": VERSION, "digest": unit.digest, "unit": unit}, default=as_fields)


def decode(record: str) -> Unit:
    if (unit := _decoded.get(record)) is None:
        content = json.loads(record)
        if content["version"] != VERSION:
            raise HostError("a newer sledge-ctl has made units here. Upgrade this one")
        unit = _decoded[record] = _adapter().validate_python(content["unit"])
    return unit


@cache
def _adapter() -> TypeAdapter[Unit]:
    return TypeAdapter(Annotated[Unit, Field(discriminator="kind")])
