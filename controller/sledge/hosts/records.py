"""Units as the versioned JSON that hosts keep, and that containers carry in a label."""

import json
from functools import cache, lru_cache
from typing import Annotated

from pydantic import Field, TypeAdapter

from sledge.errors import HostError
from sledge.hosts.units import Unit, as_fields

VERSION = 1


def encode(unit: Unit) -> str:
    return json.dumps({"version": VERSION, "digest": unit.digest, "unit": unit}, default=as_fields)


@lru_cache(maxsize=1024)
def decode(record: str) -> Unit:
    content = json.loads(record)
    if content["version"] != VERSION:
        raise HostError("a newer sledge-ctl has made units here. Upgrade this one")
    return _adapter().validate_python(content["unit"])


@cache
def _adapter() -> TypeAdapter[Unit]:
    return TypeAdapter(Annotated[Unit, Field(discriminator="kind")])
