"""The model of a SIM card."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, SecretStr, model_validator

from sledge.testbed.fields import ANY_CASE, Model, Name, Text, declares, matching, respelled


def _check_key(key: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[0-9a-f]{32}", key.get_secret_value()):
        raise ValueError("should be 32 hexadecimal digits")
    return key


def _check_imsi(imsi: str) -> str:
    if re.fullmatch(r"[0-9]{15}", imsi):
        return imsi
    if re.fullmatch(r"[0-9]{13}|[0-9][.,][0-9]+E\+[0-9]+", imsi, re.IGNORECASE):
        raise ValueError(
            "should be 15 digits. A spreadsheet drops leading zeros and rounds long numbers, "
            "unless the column is formatted as text"
        )
    raise ValueError("should be 15 digits")


def plain_digits(typed: str) -> str:
    """A number without the prefix and the grouping that SIM tools and core networks print."""
    return re.sub(r"^(0x|imsi-)|[\s:-]", "", typed.strip().lower())


_DIGITS = respelled(plain_digits)
_PADDED = respelled(lambda sqn: sqn and sqn.zfill(12))
_WHOLE = respelled(lambda number: number.removesuffix(".0"))
_SHORTENED = respelled(lambda algorithm: "mil" if algorithm == "milenage" else algorithm)

Key = Annotated[SecretStr, _DIGITS, AfterValidator(_check_key)]
Sqn = Annotated[str, matching(r"[0-9a-f]{12}", "up to 12 hexadecimal digits"), _PADDED, _DIGITS]
SubscriberName = Annotated[Name, declares("subscriber")]


class Subscriber(Model):
    """A SIM card: its IMSI, keys and authentication settings."""

    hints = dict.fromkeys(["k", "ki", "Ki"], 'Did you mean "key"?')

    imsi: Annotated[str, AfterValidator(_check_imsi), _DIGITS]
    key: Key
    opc: Key | None = None
    op: Key | None = None
    algorithm: Annotated[Literal["mil", "xor"], _SHORTENED, ANY_CASE] = "mil"
    amf: Annotated[str, matching(r"[0-9a-f]{4}", "4 hexadecimal digits"), _DIGITS] = "8000"
    sqn: Sqn = "0" * 12
    qci: Annotated[str, matching(r"[79]", "7 or 9"), _WHOLE] = "9"
    cluster: Text | None = None
    """The cluster that the phone is in. Software UEs and the mock's phones use a cell there."""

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
        """The SIM's key and the operator's key, as plain text."""
        return tuple(key.get_secret_value() for key in (self.key, self.opc, self.op) if key)
