"""The model of a SIM card, and the readers of SIM lists in YAML and CSV."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, SecretStr, model_validator

from sledge.errors import InputError, Mistake
from sledge.testbed import Model, Reader, Scope, read_document, read_text
from sledge.testbed.fields import ANY_CASE, Name, Text, declares, matching

_COLUMNS = "name,auth,imsi,key,op_type,op,amf,sqn,qci,ip_alloc"


def _check_key(key: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[0-9a-f]{32}", key.get_secret_value()):
        raise ValueError("should be 32 hexadecimal digits")
    return key


Key = Annotated[SecretStr, ANY_CASE, AfterValidator(_check_key)]
SubscriberName = Annotated[Name, declares("subscriber")]


class Subscriber(Model):
    """A SIM card: its IMSI, keys and authentication settings."""

    imsi: Annotated[str, matching(r"[0-9]{15}", "15 digits")]
    key: Key
    opc: Key | None = None
    op: Key | None = None
    algorithm: Annotated[Literal["mil", "xor"], ANY_CASE] = "mil"
    amf: Annotated[str, matching(r"[0-9a-f]{4}", "4 hexadecimal digits"), ANY_CASE] = "8000"
    sqn: Annotated[str, matching(r"[0-9a-f]{12}", "12 hexadecimal digits"), ANY_CASE] = "0" * 12
    qci: Annotated[str, matching(r"[79]", "7 or 9")] = "9"
    cluster: Text | None = None
    """Where the phone lies. Virtual UEs and the mock's phones use a cell of this cluster."""

    @model_validator(mode="after")
    def _has_one_operator_key(self) -> Self:
        if (self.opc is None) == (self.op is None):
            raise ValueError("needs either opc or op, and not both")
        return self

    @property
    def operator_kind(self) -> str:
        return "opc" if self.opc else "op"

    @property
    def secrets(self) -> tuple[str, ...]:
        """Its own key and the operator's, in the clear."""
        return tuple(key.get_secret_value() for key in (self.key, self.opc, self.op) if key)


class _Listing(Model):
    subscribers: Mapping[SubscriberName, Subscriber] = {}


def read_subscribers(path: Path, scope: Scope) -> Mapping[str, Subscriber]:
    """Read a YAML mapping by name, or a user_db.csv of srsLTE. Raises InputError."""
    if path.suffix.lower() == ".csv":
        return _read_user_db(path, scope)
    document = read_document(path)
    subscribers, mistakes = _validate(document.data, scope)
    document.refuse(mistakes)
    return subscribers


def _read_user_db(path: Path, scope: Scope) -> Mapping[str, Subscriber]:
    subscribers: dict[str, Subscriber] = {}
    mistakes: list[Mistake] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        read, wrong = _read_row([cell.strip() for cell in line.split(",")], scope)
        wrong += [Mistake((name,), "is repeated") for name in read.keys() & subscribers.keys()]
        mistakes += (replace(each, file=str(path), line=number) for each in wrong)
        subscribers |= read
    if mistakes:
        raise InputError(*mistakes)
    return subscribers


def _read_row(cells: list[str], scope: Scope) -> tuple[Mapping[str, Subscriber], list[Mistake]]:
    if len(cells) != _COLUMNS.count(",") + 1:
        return {}, [Mistake((), f"has {len(cells)} columns. It should have {_COLUMNS}")]
    name, algorithm, imsi, key, kind, operator_key, amf, sqn, qci, _address = cells
    if kind.lower() not in ("op", "opc"):
        return {}, [Mistake((), "should have op or opc in its fifth column")]
    card = {"algorithm": algorithm, "imsi": imsi, "key": key, kind.lower(): operator_key}
    return _validate({name: card | {"amf": amf, "sqn": sqn, "qci": qci}}, scope)


def _validate(data: object, scope: Scope) -> tuple[Mapping[str, Subscriber], list[Mistake]]:
    reader = Reader(scope, kinds={})
    listing = reader.read(_Listing, {"subscribers": data}, ())
    mistakes = [replace(each, path=each.path[1:]) for each in reader.mistakes]
    return (listing.subscribers if listing else {}), mistakes
